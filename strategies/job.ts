import type { Field } from '../lib/mapping/model.js';
import type { ObjectState } from '../lib/objects/state.js';
import type { ResolvedChange } from '../lib/query/resolve/writes.js';
import type { Site } from '../lib/session/on-delete.js';
import { readBack } from '../lib/session/read-back.js';
import type { ShardReport } from '../lib/session/result.js';
import { allOf } from '../lib/sql/nodes.js';
import type { DeleteNode, Expr, UpdateNode } from '../lib/sql/tree.js';
import { type Key, keyOfValues } from '../lib/values/keys.js';
import type { Row } from '../lib/values/types.js';

/** A bulk update or delete on one shard. */
export interface Job extends Site {
  readonly change: ResolvedChange;
  /** The objects with this shard's token that the statement may touch. */
  readonly loaded: readonly ObjectState[];
  /** The keys and new values of the rows to write, when no shard could work them out alone. */
  readonly chosen?: readonly Row[] | undefined;
  /** The rows of the user's `returning` are wanted from this shard. */
  readonly returns: boolean;
}

export interface Outcome {
  readonly rowCount: number;
  readonly sync: ShardReport['sync'];
  readonly rows: Row[];
}

/** A strategy does all that can refuse before it returns, and writes only when the result is called. */
export type Strategy = (job: Job) => () => Promise<Outcome>;

export function writeNode(
  { kind, target, where, guard, set }: ResolvedChange,
  returning?: readonly Expr[],
  returningOnly?: readonly Row[],
): UpdateNode | DeleteNode {
  const parts = { target, where: allOf([where, guard]), returning, returningOnly };
  return kind === 'delete'
    ? { kind, ...parts }
    : { kind, ...parts, set: set.map(({ field, value }) => ({ column: field.column, value })) };
}

export const setFields = (change: ResolvedChange): Field[] => change.set.map(({ field }) => field);

/**
 * The fields to take from the database for an updated object. With a version, that is all of them: a new version
 * beside old values would let a later flush overwrite what another connection wrote.
 */
export function changedFields(change: ResolvedChange, mapper = change.mapper): Field[] {
  if (change.kind === 'delete') return [];
  const set = setFields(change);
  return mapper.fields.filter(
    (field) => set.includes(field) || field.spec.computed || (mapper.version && !field.spec.deferred),
  );
}

/** Finds the job's objects by their keys. Undefined when it has none. */
export function loadedByKey({
  loaded,
  effects,
  objects,
  change,
  link,
}: Job): ((key: Key) => ObjectState | undefined) | undefined {
  if (loaded.length === 0) return undefined;
  // The identity map knows them by their old keys until the effects are applied.
  if (effects.changesKeys) {
    const byKey = new Map(loaded.map((state) => [keyOfValues(effects.keyOf(state)), state]));
    return (key) => byKey.get(key);
  }
  const table = objects.table(change.mapper, link.id);
  return (key) => {
    const state = table.get(key);
    return state?.mapper.isA(change.mapper) && !effects.deleted.has(state) ? state : undefined;
  };
}

/** Reads what matched objects still lack, given the fields that are already staged for them. */
export async function readBackRest(
  { change, link, effects }: Job,
  matched: readonly ObjectState[],
  known: readonly Field[],
): Promise<void> {
  const rest = (mapper: ObjectState['mapper']) =>
    changedFields(change, mapper).filter((field) => !known.includes(field));
  const lacking = new Set(
    [...new Set(matched.map((state) => state.mapper))].filter((mapper) => rest(mapper).length > 0),
  );
  if (lacking.size > 0)
    await readBack(
      link,
      matched.filter((state) => lacking.has(state.mapper)),
      rest,
      effects,
      setFields(change),
    );
}
