import type { Relationship } from '../mapping/model.js';
import { cascadeSave, checkLinkable, checkSingleParent, claim, dropIfOrphan, release } from './ownership.js';
import { type Slot, slotOf } from './slot.js';
import type { ObjectState } from './state.js';

/** The slot on each side of a many-to-many, with the member that it gains or loses. */
function sides(owner: ObjectState, relationship: Relationship, target: ObjectState): [Slot, ObjectState][] {
  const { inverse } = relationship;
  const near: [Slot, ObjectState] = [slotOf(owner, relationship), target];
  const isMirrored =
    inverse && !inverse.viewOnly && target.mapper.isA(inverse.owner) && owner.mapper.isA(inverse.target);
  return isMirrored ? [near, [slotOf(target, inverse), owner]] : [near];
}

/** Its members were read in an earlier transaction, so another may have changed their rows since. */
const isStale = ({ owner, loaded, epoch }: Slot): boolean =>
  loaded && !owner.isNew && owner.tracker?.isPast(epoch) === true;

export function associate(owner: ObjectState, relationship: Relationship, target: ObjectState): void {
  const both = sides(owner, relationship, target);
  const [[near]] = both;
  if (near.members.has(target)) {
    if (!isStale(near)) return;
    // The flush looks whether the row is still there.
    owner.tracker?.willChange(owner);
    near.added = (near.added ?? new Set()).add(target);
    return;
  }
  checkLinkable(relationship, owner, target);
  for (const [slot, member] of both) checkSingleParent(slot.owner, slot.relationship, member);
  for (const [slot, member] of both) {
    // The far side may know of a row that this side, unloaded, does not.
    if (slot.members.has(member)) continue;
    slot.owner.tracker?.willChange(slot.owner);
    slot.add(member);
    claim(slot.owner, slot.relationship, member);
    if (slot.removed?.delete(member)) continue;
    slot.added ??= new Set();
    slot.added.add(member);
  }
  for (const [slot, member] of both) cascadeSave(slot.owner, slot.relationship, member, slot === near);
}

export function dissociate(owner: ObjectState, relationship: Relationship, target: ObjectState): void {
  const both = sides(owner, relationship, target);
  for (const [slot, member] of both) {
    slot.owner.tracker?.willChange(slot.owner);
    slot.delete(member);
    release(slot.owner, slot.relationship, member);
    if (slot.added?.delete(member) && (member.isNew || !isStale(slot))) continue;
    slot.removed ??= new Set();
    slot.removed.add(member);
  }
  for (const [, member] of both) dropIfOrphan(member);
}

/** The association's row turns out to exist already, so there is nothing to write. */
export function confirmAssociation(owner: ObjectState, relationship: Relationship, target: ObjectState): void {
  for (const [slot, member] of sides(owner, relationship, target)) slot.added?.delete(member);
}
