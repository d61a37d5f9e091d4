import { InvalidValueError } from '../errors.js';
import { acceptField, checkWritable } from '../mapping/fields.js';
import type { Field, Relationship } from '../mapping/model.js';
import { isSameValue } from '../values/copy.js';
import { Collection, checkChangeable, notLoaded } from './collection.js';
import { link, parentByValue, pointsSomewhere } from './links.js';
import { memberState } from './registry.js';
import { slotOf, usesSlot } from './slot.js';
import type { ObjectState } from './state.js';

/** Checks a value that a user gives a field of an object or a row. */
export function acceptInput(mapper: ObjectState['mapper'], field: Field, input: unknown): unknown {
  checkWritable(field);
  const value = acceptField(field, input);
  if (field === mapper.discriminator && mapper.identity !== undefined && value !== mapper.identity) {
    throw new InvalidValueError(
      `${field.subject} says which class a row is, so a ${mapper.name} cannot be given another value for it. Make an object of that class.`,
    );
  }
  return value;
}

export function setColumn(state: ObjectState, field: Field, input: unknown): void {
  const value = acceptInput(state.mapper, field, input);
  const before = state.values[field.index];
  state.write(field.index, value);
  if (state.status === 'transient' && !state.parents) return;
  for (const key of state.mapper.foreignKeys) {
    if (!key.fields.includes(field) || (isSameValue(before, value) && !state.relinked?.has(key))) continue;
    // Giving a shard key says nothing about a parent that is yet to get its id.
    if (field === state.mapper.shardKey && key.fields.length > 1 && state.relinked?.has(key)) continue;
    link(state, key, parentByValue(state, key));
  }
}

export function getRelated(state: ObjectState, relationship: Relationship): unknown {
  const { foreignKey } = relationship;
  if (foreignKey && !usesSlot(relationship)) {
    const parent = state.parents?.get(foreignKey);
    const isExpired =
      !state.isNew &&
      !state.relinked?.has(foreignKey) &&
      foreignKey.fields.some(({ index }) => state.values[index] === undefined);
    if (parent !== undefined && !isExpired) return parent?.mapper.isA(relationship.target) ? parent.object : null;
    if (!pointsSomewhere(state, foreignKey)) return null;
    throw notLoaded(relationship);
  }
  const slot = slotOf(state, relationship);
  if (relationship.many) {
    slot.view ??= new Collection(slot);
    return slot.view;
  }
  if (!slot.loaded) throw notLoaded(relationship);
  return slot.first?.object ?? null;
}

export function setRelated(state: ObjectState, relationship: Relationship, input: unknown): void {
  checkChangeable(relationship);
  const { foreignKey } = relationship;
  if (relationship.many || !foreignKey) {
    (getRelated(state, relationship) as Collection<unknown>).set(input as Iterable<unknown>);
    return;
  }
  const other = input === null ? null : memberState(relationship, input);
  if (relationship.kind === 'belongsTo') link(state, foreignKey, other, relationship);
  else if (other) link(other, foreignKey, state, relationship);
  else {
    const slot = slotOf(state, relationship);
    for (const member of [...slot.members]) link(member, foreignKey, null, relationship);
    slot.assigned = true;
    if (slot.loaded) return;
    state.tracker?.willChange(state);
    state.tracker?.willChangeMembers(slot);
    slot.displaces = true;
    slot.loaded = true;
  }
}
