import { relink } from '../../objects/links.js';
import { slotOf, usesSlot } from '../../objects/slot.js';
import type { ObjectState } from '../../objects/state.js';
import { SmallMap } from '../../small-collections.js';
import { NONE } from '../../support.js';
import { copyValue, isSameValue } from '../../values/copy.js';
import type { Unit } from '../unit.js';
import type { Draft } from './writer.js';

/** The draft is now what the database holds. A value that the user changed in the meantime stays a change. */
function takeDraft(unit: Unit, { state, row, seen }: Draft, wasNew: boolean): void {
  for (const { index, mutable } of state.mapper.fields) {
    const written = row[index];
    if (written === undefined && !wasNew) continue;
    const held = state.values[index];
    const wasMine = wasNew || seen[index] !== undefined;
    const changedSince = wasMine ? !isSameValue(held, seen[index]) : state.original?.has(index);
    state.original?.delete(index);
    state.copies?.delete(index);
    if (changedSince && !isSameValue(held, written)) {
      state.original ??= new SmallMap();
      state.original.set(index, written);
      unit.dirty.add(state);
    } else if (!isSameValue(held, written)) state.values[index] = mutable ? copyValue(written) : written;
    // The user may still be holding this value. Only what was captured is surely a copy: onUpdate's value is not.
    else if (mutable && held !== null && held !== undefined) state.guard(index, seen[index]);
  }
}

/** What a flush took of an object's relationships, so that changes made while it ran are kept for the next. */
export interface Taken {
  readonly parents: ReadonlyMap<object, ObjectState | null> | undefined;
  readonly changes: readonly {
    readonly set: 'added' | 'removed';
    readonly slot: ReturnType<typeof slotOf>;
    readonly members: readonly ObjectState[];
  }[];
}

export function takeRelationships(state: ObjectState): Taken | undefined {
  if (!state.parents && !state.slots) return undefined;
  const changes = [...(state.slots?.values() ?? [])].flatMap((slot) =>
    (['added', 'removed'] as const).flatMap((set) => (slot[set] ? [{ set, slot, members: [...slot[set]] }] : [])),
  );
  return { parents: state.relinked && new Map(state.parents), changes };
}

export function settleRelationships(unit: Unit, state: ObjectState, taken: Taken | undefined): void {
  if (state.relinked)
    for (const key of state.relinked)
      if (taken?.parents?.has(key) && taken.parents.get(key) === state.parents?.get(key)) state.relinked?.delete(key);
  for (const { set, slot, members } of taken?.changes ?? NONE) {
    const opposite = set === 'added' ? 'removed' : 'added';
    // One that is no longer listed was undone after its row had been written.
    for (const member of members)
      if (!slot[set]?.delete(member)) slot[opposite] = (slot[opposite] ?? new Set()).add(member);
  }
  let isDirty = state.hasChanges;
  state.slots?.forEach((slot) => {
    if (slot.displaces) slot.epoch = unit.objects.now;
    if (slot.loaded) unit.loadedRelationships.add(slot.relationship);
    if (slot.relationship.association && (slot.added?.size || slot.removed?.size)) isDirty = true;
    else slot.settle();
  });
  if (!isDirty && state.owners)
    for (const [relationship, owner] of state.owners) if (!owner) state.owners?.delete(relationship);
  if (isDirty && state.status === 'persistent') unit.dirty.add(state);
}

export function settleInserted(unit: Unit, draft: Draft): void {
  const { state } = draft;
  const { objects } = unit;
  // Nothing can point at a new row yet, so its collections are loaded, and hold what was put into them.
  for (const relationship of state.mapper.relationships.values()) {
    if (!usesSlot(relationship)) continue;
    const isKnown = relationship.plain && relationship.kind !== 'belongsTo';
    const slot = isKnown ? slotOf(state, relationship) : state.slots?.get(relationship);
    if (slot && isKnown && !relationship.viewOnly) slot.epoch = objects.now;
    else if (slot && relationship.viewOnly) slot.unload();
  }
  unit.pending.delete(state);
  state.status = 'persistent';
  state.tracker = unit;
  state.defaulted = undefined;
  state.epoch = objects.now;
  takeDraft(unit, draft, true);
  objects.add(state);
}

export function settleUpdated(unit: Unit, drafts: readonly Draft[]): void {
  const rekeyed = drafts.filter(({ state, row }) => state.mapper.keyIndexes.some((index) => row[index] !== undefined));
  for (const { state } of rekeyed) unit.objects.remove(state);
  for (const draft of drafts) takeDraft(unit, draft, false);
  for (const { state } of rekeyed) unit.objects.add(state);
}

/** A foreign key that was given as a value brings its row into the parent's loaded collections. */
export function relinkWritten({ state, row }: Draft): void {
  for (const key of state.mapper.foreignKeys)
    if (
      key.fields.some(({ index }) => row[index] !== undefined) &&
      !key.fields.some(({ index }) => state.original?.has(index))
    )
      relink(state, key);
}
