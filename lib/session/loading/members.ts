import type { ForeignKey, Relationship } from '../../mapping/model.js';
import { confirmAssociation } from '../../objects/associations.js';
import { pointsSomewhere, rememberParent } from '../../objects/links.js';
import { claim } from '../../objects/ownership.js';
import { slotOf, usesSlot } from '../../objects/slot.js';
import type { ObjectState } from '../../objects/state.js';
import { copyValue, isSameValue } from '../../values/copy.js';
import type { Unit } from '../unit.js';

/** The user has pointed the foreign key elsewhere, and that is not flushed yet. */
export function isRepointed(child: ObjectState, key: ForeignKey): boolean {
  return child.isNew || child.relinked?.has(key) === true || key.fields.some(({ index }) => child.original?.has(index));
}

/** Whether a relationship holds what the database held in this transaction. With `whole`, no filter may have had a part in it. */
export function isLoaded(unit: Unit, owner: ObjectState, relationship: Relationship, whole = false): boolean {
  const key = relationship.foreignKey;
  if (key && !usesSlot(relationship)) {
    if (owner.relinked?.has(key) || !pointsSomewhere(owner, key)) return true;
    const parent = owner.parents?.get(key);
    return (
      Boolean(parent) &&
      (parent?.isNew || !unit.objects.isStale(parent as ObjectState)) &&
      key.fields.every(({ index }) => owner.values[index] !== undefined)
    );
  }
  if (owner.isNew) return true;
  const slot = owner.slots?.get(relationship);
  return slot?.loaded === true && !slot.displaces && !unit.objects.isPast(slot.epoch) && !(whole && slot.partial);
}

/** Takes the members that the database gave, and keeps the changes that are not flushed yet. */
export function takeMembers(
  unit: Unit,
  owner: ObjectState,
  relationship: Relationship,
  stored: readonly ObjectState[],
  partial: boolean,
): void {
  const key = relationship.viewOnly ? undefined : relationship.foreignKey;
  for (const member of stored)
    if (!member.owners?.has(relationship) && !(key && relationship.kind === 'belongsTo' && isRepointed(owner, key)))
      claim(owner, relationship, member);
  if (key && relationship.kind === 'belongsTo') {
    if (owner.relinked?.has(key)) return;
    // A parent that a filter hides must stay known to the collection that holds this child.
    if (stored.length > 0 || (!usesSlot(relationship) && !owner.parents?.get(key)))
      rememberParent(owner, key, stored[0] ?? null);
    if (!usesSlot(relationship)) return;
  }
  const slot = slotOf(owner, relationship);
  let members = stored;
  if (key && relationship.kind !== 'belongsTo') {
    const isAway = (child: ObjectState) => isRepointed(child, key) && child.parents?.get(key) !== owner;
    const arrived = [...slot.members].filter((child) => isRepointed(child, key) && !isAway(child));
    members =
      !relationship.many && arrived.length > 0 ? arrived : [...stored.filter((child) => !isAway(child)), ...arrived];
    if (slot.displaces && arrived.length === 0) members = [];
    for (const child of stored) if (!isRepointed(child, key)) adopt(unit, child, key, owner);
  } else if (relationship.association) {
    for (const member of stored) if (slot.added?.has(member)) confirmAssociation(owner, relationship, member);
    members = [...stored.filter((member) => !slot.removed?.has(member)), ...(slot.added ?? [])];
  }
  if (members.length !== stored.length || slot.added) unit.journal.recordSlot(slot);
  unit.journal.recordLoad(slot, stored, partial);
  slot.reset(members);
  slot.loaded = true;
  slot.partial = partial;
  slot.epoch = unit.objects.now;
  unit.loadedRelationships.add(relationship);
}

/** The database has just said whose child this is, which may be news. */
function adopt(unit: Unit, child: ObjectState, key: ForeignKey, parent: ObjectState): void {
  const previous = child.parents?.get(key);
  if (previous && previous !== parent)
    for (const relationship of key.toChildren) previous.slots?.get(relationship)?.delete(child);
  key.fields.forEach(({ index }, i) => {
    const value = parent.stored(key.targets[i].index);
    if (
      value === undefined ||
      child.values[index] === undefined ||
      isSameValue(child.values[index], value) ||
      child.mapper.keyIndexes.includes(index)
    )
      return;
    unit.journal.record(child);
    child.load(index, copyValue(value), false);
  });
  rememberParent(child, key, parent);
}
