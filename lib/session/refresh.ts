import { InvalidValueError, SessionStateError, StaleDataError } from '../errors.js';
import type { Field, ForeignKey, Relationship } from '../mapping/model.js';
import { associate, confirmAssociation, dissociate } from '../objects/associations.js';
import { relink } from '../objects/links.js';
import { claim } from '../objects/ownership.js';
import { type Slot, usesSlot } from '../objects/slot.js';
import type { ObjectState } from '../objects/state.js';
import { groupBy } from '../support.js';
import { reloadColumns } from './loading/columns.js';
import type { Querier } from './loading/queries.js';
import { loadRelationship } from './loading/relationships.js';
import { reachable, type Unit } from './unit.js';

export function checkPersistent(unit: Unit, state: ObjectState, subject: string): void {
  if (state.tracker === unit && state.status === 'persistent') return;
  const remedy =
    state.status === 'pending'
      ? 'Flush it first.'
      : state.status === 'deleted'
        ? 'Its row has been deleted.'
        : 'Add or merge it first.';
  throw new SessionStateError(
    `${subject} needs an object that this session has loaded or flushed, but this ${state.mapper.name} is ${state.tracker && state.tracker !== unit ? 'in another session' : state.status}. ${remedy}`,
  );
}

/** Gives up the unflushed changes to these fields. */
function discardChanges(state: ObjectState, fields: readonly Field[]): void {
  state.detectMutations();
  restoreValues(state, fields);
  for (const key of state.mapper.foreignKeys)
    if (key.fields.some((field) => fields.includes(field))) restoreLink(state, key);
}

function restoreValues(state: ObjectState, fields: readonly Field[]): void {
  for (const { index } of fields) if (state.original?.has(index)) state.load(index, state.stored(index), true);
}

function restoreLink(state: ObjectState, key: ForeignKey): void {
  state.relinked?.delete(key);
  if (key.fields.every(({ index }) => state.values[index] !== undefined)) relink(state, key);
  const parent = state.parents?.get(key);
  if (parent) for (const relationship of key.toParent) claim(state, relationship, parent);
}

/**
 * Puts back the children that were removed from these collections, and says whether there were any. The change is
 * kept with the child, which no cascade reaches any more. One that has been given another parent stays there.
 */
function takeBackRemoved(unit: Unit, slots: readonly Slot[]): boolean {
  const collections = slots.filter(({ relationship }) => relationship.many && !relationship.viewOnly);
  let found = false;
  for (const [key, group] of groupBy(collections, (slot) => slot.relationship.foreignKey)) {
    if (!key) continue;
    const owners = new Set(group.map((slot) => slot.owner));
    for (const child of [...unit.dirty]) {
      if (!child.relinked?.has(key) || child.parents?.get(key) !== null) continue;
      const stored = key.fields.map(({ index }) => child.stored(index));
      if (!unit.objects.findParents(key, stored, child.token).some((parent) => owners.has(parent))) continue;
      restoreValues(child, key.fields);
      restoreLink(child, key);
      found = true;
    }
  }
  return found;
}

function takeBackDissociated({ owner, relationship, removed }: Slot): void {
  for (const member of relationship.association && removed ? [...removed] : []) {
    if (member.isGone) continue;
    associate(owner, relationship, member);
    // Taking a removal back must not write a row that was never there.
    confirmAssociation(owner, relationship, member);
  }
}

function unloadRelationship(unit: Unit, state: ObjectState, relationship: Relationship): void {
  const key = relationship.foreignKey;
  if (key && !usesSlot(relationship)) {
    discardChanges(state, key.fields);
    // A collection that holds the object must still be found from it.
    const parent = state.parents?.get(key);
    if (!key.toChildren.some((inverse) => parent?.slots?.get(inverse)?.members.has(state))) state.parents?.delete(key);
    return;
  }
  const slot = state.slots?.get(relationship);
  if (!slot) return;
  if (relationship.association) for (const member of [...(slot.added ?? [])]) dissociate(state, relationship, member);
  takeBackDissociated(slot);
  unit.journal.recordSlot(slot);
  slot.unload();
}

const slotsOf = (states: readonly ObjectState[]): Slot[] =>
  states.flatMap((state) => [...(state.slots?.values() ?? [])]);

/** The objects that the cascade reaches, once their removed children are back. */
function restoreCascade(unit: Unit, start: ObjectState): ObjectState[] {
  const isHeld = (other: ObjectState) => other.tracker === unit && other.status === 'persistent';
  for (;;) {
    const states = [...reachable(start, 'refresh-expire', isHeld)];
    if (!takeBackRemoved(unit, slotsOf(states))) return states;
  }
}

/** Makes fields unreadable until they are loaded again. The primary key stays. */
export function expire(unit: Unit, start: ObjectState, names: readonly string[] | undefined): void {
  checkPersistent(unit, start, 'expire()');
  if (names !== undefined && !Array.isArray(names))
    throw new InvalidValueError("expire() takes a list of field names: expire(object, ['name']).");
  if (names)
    takeBackRemoved(
      unit,
      slotsOf([start]).filter((slot) => names.includes(slot.relationship.key)),
    );
  for (const state of names ? [start] : restoreCascade(unit, start)) {
    const { mapper } = state;
    const relationships = names
      ? names.flatMap((name) => mapper.relationships.get(name) ?? [])
      : [...mapper.relationships.values()];
    const fields = names
      ? names.filter((name) => !mapper.relationships.has(name)).map((name) => mapper.field(name))
      : mapper.fields;
    discardChanges(state, fields);
    for (const relationship of relationships) unloadRelationship(unit, state, relationship);
    for (const { index } of fields) if (!mapper.keyIndexes.includes(index)) state.load(index, undefined, true);
  }
}

/** Reads an object again, with the relationships that it has loaded. Unflushed changes to its columns, and removals of members, are given up. */
export async function refresh(querier: Querier, start: ObjectState, signal: AbortSignal | undefined): Promise<void> {
  const { unit } = querier;
  checkPersistent(unit, start, 'refresh()');
  const states = restoreCascade(unit, start);
  for (const slot of slotsOf(states)) takeBackDissociated(slot);
  for (const state of states) discardChanges(state, state.mapper.fields);
  if ((await reloadColumns(querier, states, [], { signal })).includes(start)) {
    throw new StaleDataError(
      `The row of this ${start.mapper.name} is no longer there, so the object has left the session.`,
      { shard: start.token },
    );
  }
  const slots = slotsOf(states).filter((slot) => slot.loaded && unit.has(slot.owner));
  for (const [relationship, group] of groupBy(slots, (slot) => slot.relationship)) {
    await loadRelationship(
      querier,
      group.map((slot) => slot.owner),
      relationship,
      { force: true, signal },
    );
  }
}
