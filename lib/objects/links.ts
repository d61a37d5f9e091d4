import type { ForeignKey, Relationship } from '../mapping/model.js';
import { SmallMap } from '../small-collections.js';
import { copyValue, isSameValue } from '../values/copy.js';
import { cascadeSave, checkLinkable, checkSingleParent, claim, dropIfOrphan, release } from './ownership.js';
import { slotOf, usesSlot } from './slot.js';
import type { ObjectState } from './state.js';

// A foreign key has one parent for each child, whichever relationships show it. Every change goes through here, so
// that all of them stay in step.

const fits = (relationship: Relationship, owner: ObjectState, target: ObjectState): boolean =>
  owner.mapper.isA(relationship.owner) && target.mapper.isA(relationship.target);

/** Whether a foreign key's current values name a row. */
export function pointsSomewhere(child: ObjectState, key: ForeignKey): boolean {
  return key.fields.every(
    ({ index }) => child.values[index] !== null && (child.values[index] !== undefined || !child.isNew),
  );
}

export function pointsAt(child: ObjectState, key: ForeignKey, parent: ObjectState): boolean {
  return key.fields.every(
    ({ index }, i) =>
      child.values[index] !== undefined && isSameValue(child.values[index], parent.values[key.targets[i].index]),
  );
}

export function rememberParent(child: ObjectState, key: ForeignKey, parent: ObjectState | null | undefined): void {
  if (parent === undefined) {
    child.parents?.delete(key);
    return;
  }
  child.parents ??= new SmallMap();
  child.parents.set(key, parent);
}

/** Writes the parent's key into the child, as far as it is known. */
export function copyParentKey(
  child: ObjectState,
  key: ForeignKey,
  parent: ObjectState | null,
  keepShardKey: boolean,
): void {
  key.fields.forEach((field, i) => {
    const value = parent ? parent.values[key.targets[i].index] : field.nullable ? null : undefined;
    // A shard key that was given and differs is a mistake, which the flush reports.
    if (
      keepShardKey &&
      field === child.mapper.shardKey &&
      key.fields.length > 1 &&
      child.values[field.index] !== undefined
    )
      return;
    if (value !== undefined) child.write(field.index, copyValue(value));
    else if (child.isNew && (parent || key.fields.length === 1)) child.values[field.index] = undefined;
  });
}

/** A user gives a child another parent, or none, through `via` or by setting the foreign key itself. */
export function link(
  child: ObjectState,
  key: ForeignKey,
  parent: ObjectState | null | undefined,
  via?: Relationship,
): void {
  if (via && parent) checkLinkable(via, child, parent);
  const previous = child.parents?.get(key);
  // Whether an expired key named a parent is for the flush to find out.
  const isUnknown = key.fields.some(({ index, nullable }) => nullable && child.stored(index) === undefined);
  const hadParent =
    Boolean(previous) ||
    (!isUnknown &&
      (via
        ? pointsSomewhere(child, key)
        : !child.isNew && key.fields.every(({ index }) => child.stored(index) !== null)));
  const upward = key.toParent.filter((relationship) => child.mapper.isA(relationship.owner));
  if (parent) for (const relationship of upward) checkSingleParent(child, relationship, parent);

  child.tracker?.willChange(child);
  rememberParent(child, key, parent);
  if (via) {
    child.relinked ??= new Set();
    child.relinked.add(key);
    copyParentKey(child, key, parent ?? null, !previous);
  } else child.relinked?.delete(key);

  if (previous && previous !== parent) leave(child, key, previous);
  for (const relationship of key.toChildren) {
    if (parent === undefined) child.owners?.delete(relationship);
    else if (parent === null && hadParent && child.mapper.isA(relationship.target))
      release(undefined, relationship, child);
  }
  for (const relationship of upward) {
    if (previous && previous !== parent) release(child, relationship, previous);
    if (parent) claim(child, relationship, parent);
    if (usesSlot(relationship))
      showCustomParent(child, relationship, parent, relationship === via || relationship === via?.inverse);
  }
  if (parent) enter(child, key, parent, via);
  if (parent)
    for (const relationship of upward)
      if (fits(relationship, child, parent)) cascadeSave(child, relationship, parent, relationship === via);
  dropIfOrphan(child);
  if (previous) dropIfOrphan(previous);
}

function showCustomParent(
  child: ObjectState,
  relationship: Relationship,
  parent: ObjectState | null | undefined,
  isKnown: boolean,
): void {
  const slot = slotOf(child, relationship);
  child.tracker?.willChangeMembers(slot);
  slot.reset(parent && isKnown ? [parent] : undefined);
  slot.loaded = isKnown || parent === null;
}

function leave(child: ObjectState, key: ForeignKey, parent: ObjectState): void {
  for (const relationship of key.toChildren) {
    const slot = parent.slots?.get(relationship);
    if (!slot?.delete(child) || child.isNew || parent.status !== 'detached') continue;
    // Adding the parent to a session must bring this change along.
    slot.removed ??= new Set();
    slot.removed.add(child);
  }
}

function enter(child: ObjectState, key: ForeignKey, parent: ObjectState, via: Relationship | undefined): void {
  const shown = key.toChildren.filter(
    (relationship) =>
      fits(relationship, parent, child) &&
      (relationship.plain || relationship === via || relationship === via?.inverse),
  );
  for (const relationship of shown) {
    const slot = slotOf(parent, relationship);
    if (!relationship.many) {
      for (const other of [...slot.members]) if (other !== child) link(other, key, null, relationship);
      if (!slot.loaded) {
        parent.tracker?.willChange(parent);
        parent.tracker?.willChangeMembers(slot);
        slot.displaces = true;
        slot.loaded = true;
      }
    }
    slot.add(child);
    claim(parent, relationship, child);
  }
  for (const relationship of key.toChildren)
    if (child.owners?.get(relationship) === null) child.owners.delete(relationship);
  for (const relationship of shown) cascadeSave(parent, relationship, child, relationship === via);
}

/** The parent that a foreign key's current values name: null for none, undefined when it is not in the session. */
export function parentByValue(child: ObjectState, key: ForeignKey): ObjectState | null | undefined {
  if (!pointsSomewhere(child, key)) return null;
  const known = child.parents?.get(key);
  return known && !known.isNew && known.status !== 'deleted' && pointsAt(child, key, known)
    ? known
    : child.tracker?.findParent(child, key);
}

/** The database says where a child's foreign key points. Loaded relationships follow, and nothing counts as changed. */
export function relink(child: ObjectState, key: ForeignKey): void {
  if ((key.toChildren.length === 0 && key.toParent.length === 0) || child.relinked?.has(key)) return;
  const previous = child.parents?.get(key);
  const parent = parentByValue(child, key);
  if (previous !== parent) {
    if (previous) for (const relationship of key.toChildren) previous.slots?.get(relationship)?.delete(child);
    if (previous)
      for (const relationship of key.toParent)
        if (previous.owners?.get(relationship) === child) previous.owners.delete(relationship);
    for (const relationship of key.toChildren) child.owners?.delete(relationship);
    for (const relationship of key.toParent)
      if (usesSlot(relationship) && child.slots?.has(relationship))
        showCustomParent(child, relationship, parent, false);
    // A parent that the loader's criteria would hide must not appear this way.
    rememberParent(
      child,
      key,
      parent && child.loadOptions && key.toChildren.every((relationship) => !parent.slots?.get(relationship)?.loaded)
        ? undefined
        : parent,
    );
  }
  if (!parent) return;
  for (const relationship of key.toChildren) {
    const slot = parent.slots?.get(relationship);
    if (!slot?.loaded || slot.partial || !relationship.plain || !fits(relationship, parent, child)) continue;
    if (!relationship.many) for (const other of [...slot.members]) if (other !== child) slot.delete(other);
    slot.add(child);
  }
}

/** Takes an object whose row is gone out of its parents' relationships. */
export function leaveParents(child: ObjectState): void {
  for (const [key, parent] of child.parents ?? [])
    for (const relationship of key.toChildren) parent?.slots?.get(relationship)?.delete(child);
}
