import { InvalidValueError, NotNullViolationError, SessionStateError } from '../../errors.js';
import { defaultOf } from '../../mapping/fields.js';
import { describeKey } from '../../mapping/foreign-keys.js';
import type { Mapper } from '../../mapping/mapper.js';
import type { Field, ForeignKey } from '../../mapping/model.js';
import { copyParentKey } from '../../objects/links.js';
import type { ObjectState } from '../../objects/state.js';
import { NONE } from '../../support.js';

/** Fields that a parent, the tenant, the cluster or the database may still fill. */
function isFilledLater(mapper: Mapper, field: Field): boolean {
  const { generated, serverDefault, computed } = field.spec;
  const isLinked =
    mapper.foreignKeys.some((key) => key.fields.includes(field)) ||
    mapper.parts.some((part, i) => i > 0 && part.key.includes(field));
  return Boolean(generated || serverDefault || computed) || field === mapper.shardKey || isLinked;
}

/** Gives a new row its defaults, and refuses one that lacks a value. */
export function fillDefaults(state: ObjectState): void {
  const { mapper, values } = state;
  for (const field of mapper.fields) {
    if (values[field.index] !== undefined) continue;
    values[field.index] = defaultOf(field);
    if (values[field.index] === undefined && !isFilledLater(mapper, field))
      throw new InvalidValueError(`${field.subject} needs a value. Give it one, or declare a default() or nullable().`);
  }
}

/** The parents that were assigned as objects, and whose keys the child must take. */
export function assignedParents(state: ObjectState): readonly [ForeignKey, ObjectState][] {
  if (!state.parents) return NONE;
  const assigned: [ForeignKey, ObjectState][] = [];
  for (const [key, parent] of state.parents)
    if (parent && (state.isNew || state.relinked?.has(key))) assigned.push([key, parent]);
  return assigned;
}

export function checkParentsSaved(state: ObjectState): void {
  for (const [key, parent] of assignedParents(state)) {
    if (parent.status !== 'transient') continue;
    throw new SessionStateError(
      `${describeKey(key.fields)} is to point at a ${parent.mapper.name} that is not in the session. Add it, or let the relationship cascade save-update.`,
    );
  }
}

/** Copies parents' keys into their children, as far as they are known. A parent's key may come from its own parent. */
export function takeParentKeys(states: Iterable<ObjectState>): void {
  const done = new Set<ObjectState>();
  const take = (state: ObjectState) => {
    if (!state.parents || done.size === done.add(state).size) return;
    for (const [key, parent] of assignedParents(state)) {
      if (
        parent.isNew &&
        parent.mapper.foreignKeys.some((own) => own.fields.some((field) => key.targets.includes(field)))
      )
        take(parent);
      copyParentKey(state, key, parent, true);
    }
  };
  for (const state of states) take(state);
}

/** A child that lost its parent gets NULL even where the column forbids it, so that the database reports the mistake. */
export function clearLostParents(state: ObjectState): void {
  for (const key of state.relinked ?? []) {
    if (state.parents?.get(key) !== null || key.fields.some((field) => field.nullable)) continue;
    const clearable = key.fields.filter((field) => field !== state.mapper.shardKey && !field.spec.primaryKey);
    if (clearable.length === 0) throw lostParent(key);
    for (const { index } of clearable) state.write(index, null);
  }
}

export function lostParent(key: Pick<ForeignKey, 'fields'>): NotNullViolationError {
  return new NotNullViolationError(
    `${describeKey(key.fields)} cannot be null, and its row has no parent. Give it one, delete it, or let the relationship cascade delete-orphan.`,
  );
}
