import { InvalidValueError } from '../errors.js';
import type { Relationship } from '../mapping/model.js';
import { describeValue } from '../values/accept.js';
import { ObjectState } from './state.js';

/** Under this key an entity's object has its state. It is hidden from every listing of the object's keys. */
export const STATE = Symbol('shardwise.state');

export function findState(object: unknown): ObjectState | undefined {
  const state = typeof object === 'object' && object !== null ? (object as { [STATE]?: unknown })[STATE] : undefined;
  return state instanceof ObjectState ? state : undefined;
}

export function stateOf(object: unknown, subject: string): ObjectState {
  const state = findState(object);
  if (state) return state;
  throw new InvalidValueError(`${subject} takes an entity's object, but got ${mistakeIn(object)}`);
}

function mistakeIn(value: unknown): string {
  if (value instanceof Promise) return 'a promise. Await it first.';
  if (Array.isArray(value)) return 'an array. Pass its objects one by one.';
  if (value === null) return 'null. Check first whether the query found a row.';
  return `${describeValue(value)}. Make one with new.`;
}

/** The state of an object that a user puts into a relationship. */
export function memberState(relationship: Relationship, object: unknown): ObjectState {
  const state = findState(object);
  if (state?.mapper.isA(relationship.target)) return state;
  throw new InvalidValueError(
    `${relationship.subject} takes a ${relationship.target.name}, but got ${state ? `a ${state.mapper.name}` : describeValue(object)}.`,
  );
}
