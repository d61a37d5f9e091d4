import { InvalidValueError, SessionStateError } from '../errors.js';
import type { Relationship } from '../mapping/model.js';
import { SmallMap } from '../small-collections.js';
import type { ObjectState } from './state.js';

const tracksOwner = (relationship: Relationship): boolean =>
  relationship.singleParent || relationship.cascade.has('delete-orphan');

/** A link to an object without a row could not be saved, and must not be lost in silence. */
export function checkLinkable(relationship: Relationship, ...ends: readonly ObjectState[]): void {
  const gone = ends.find((state) => state.isGone);
  if (!gone) return;
  throw new SessionStateError(
    `${relationship.subject} cannot link a ${gone.mapper.name} whose row has been deleted, perhaps as an orphan by an autoflush. To move an object, give it its new parent before the next query. To insert it again, call session.add() first.`,
  );
}

/** Throws when `singleParent` forbids the owner to take the target. */
export function checkSingleParent(owner: ObjectState, relationship: Relationship, target: ObjectState): void {
  if (!relationship.singleParent || relationship.kind === 'hasMany' || relationship.kind === 'hasOne') return;
  const current = target.owners?.get(relationship);
  if (current && current !== owner && current.status !== 'deleted') {
    throw new InvalidValueError(
      `${relationship.subject} has singleParent, and this ${target.mapper.name} already belongs to another ${current.mapper.name}. Take it from that one first.`,
    );
  }
}

export function claim(owner: ObjectState, relationship: Relationship, target: ObjectState): void {
  if (!tracksOwner(relationship)) return;
  target.owners ??= new SmallMap();
  target.owners.set(relationship, owner);
}

/** `owner` is undefined when the one that lets go is not loaded. */
export function release(owner: ObjectState | undefined, relationship: Relationship, target: ObjectState): void {
  const current = target.owners?.get(relationship);
  if (!tracksOwner(relationship) || (owner && current && current !== owner)) return;
  target.tracker?.willChange(target);
  target.owners ??= new SmallMap();
  target.owners.set(relationship, null);
}

/** An object that never had an owner is no orphan: its insert is tried, so that the mistake shows. */
export function isOrphan(state: ObjectState): boolean {
  const owned = [...(state.owners ?? [])].filter(([relationship]) => relationship.cascade.has('delete-orphan'));
  if (!owned.some(([, owner]) => owner === null)) return false;
  if (state.mapper.orphanWhen === 'any') return true;
  if (owned.some(([, owner]) => owner !== null)) return false;
  // A parent that is not loaded still holds on through its foreign key.
  return state.mapper.foreignKeys.every((key) => {
    const holders = key.toChildren.filter(
      (relationship) => relationship.cascade.has('delete-orphan') && !state.owners?.has(relationship),
    );
    return (
      holders.length === 0 ||
      key.fields.some(({ index }) => state.values[index] === null || (state.isNew && state.values[index] === undefined))
    );
  });
}

/** A pending orphan leaves its session at once. A persistent one is deleted by the next flush. */
export function dropIfOrphan(state: ObjectState): void {
  if (state.status === 'pending' && isOrphan(state)) state.tracker?.dropPending(state);
}

/** Carries save-update from an owner to its new member, through this side or, if allowed, through the inverse. */
export function cascadeSave(
  owner: ObjectState,
  relationship: Relationship,
  target: ObjectState,
  direct: boolean,
): void {
  if (relationship.cascade.has('save-update') && (direct || relationship.cascadeBackrefs) && owner.status !== 'deleted')
    owner.tracker?.cascadeAdd(target);
}
