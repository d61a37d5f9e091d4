import type { Mapper } from '../../mapping/mapper.js';
import type { Field, ForeignKey } from '../../mapping/model.js';
import type { ObjectState } from '../../objects/state.js';
import { getOrCreate, groupBy } from '../../support.js';
import { type Key, keyOfValues } from '../../values/keys.js';
import { isRepointed } from '../loading/members.js';
import { order, type Step } from './ordering.js';

type Read = (state: ObjectState, index: number) => unknown;

const current: Read = (state, index) => state.values[index];
const stored: Read = (state, index) => state.stored(index);

/** Undefined where a value is NULL or not known, since such a row constrains nothing. */
function keyOf(state: ObjectState, fields: readonly Field[], read: Read, withToken: boolean): Key | undefined {
  const values = fields.map(({ index }) => read(state, index));
  if (values.some((value) => value === null || value === undefined)) return undefined;
  return keyOfValues(withToken ? [state.token, ...values] : values);
}

function indexBy(
  steps: readonly Step[],
  fields: readonly Field[],
  read: Read,
  withToken: boolean,
): Map<Key | undefined, Step> {
  const index = new Map(steps.map((step) => [keyOf(step.state, fields, read, withToken), step]));
  index.delete(undefined);
  return index;
}

const changes = (state: ObjectState, fields: readonly Field[]): boolean =>
  fields.some(({ index }) => state.original?.has(index));

/** The fields that may be NULL for a moment. The one that places a row may not: a tenant's filter goes through it. */
function nullableIn(state: ObjectState, fields: readonly Field[]): Field[] {
  return fields.filter((field) => field.nullable && !state.mapper.shardWith?.fields.includes(field));
}

function uniqueRules(mapper: Mapper): (readonly Field[])[] {
  const indexes = mapper.parts.flatMap(({ table }) => table.indexes.filter((index) => index.unique));
  const rules = indexes.map(({ columns }) =>
    columns.flatMap((column) => mapper.fields.filter((field) => field.column === column)),
  );
  return [mapper.primaryKey, ...rules.filter((fields, i) => fields.length === indexes[i].columns.length)];
}

/** Makes each step wait for those that its foreign keys and unique values depend on. Values count, not only objects. */
export function addDependencies(steps: readonly Step[]): void {
  const byRoot = groupBy(steps, (step) => step.state.mapper.root);
  let byState: Map<ObjectState, Step> | undefined;
  const stepOf = (state: ObjectState) => {
    byState ??= new Map(steps.map((step) => [step.state, step]));
    return byState.get(state);
  };
  const of = (mapper: Mapper) => (byRoot.get(mapper.root) ?? []).filter((step) => step.state.mapper.isA(mapper));
  const arrivals = new Map<ForeignKey, Map<Key | undefined, Step>>();
  const departures = new Map<ForeignKey, Map<Key | undefined, Step>>();

  for (const step of steps) {
    const { state, kind } = step;
    for (const key of state.mapper.foreignKeys) {
      if (!byRoot.has(key.parent.root)) continue;
      const movesOn = kind === 'delete' || isRepointed(state, key);
      if (kind !== 'delete' && movesOn) {
        const index = getOrCreate(arrivals, key, () =>
          indexBy(
            of(key.parent).filter((other) => other.kind === 'insert' || changes(other.state, key.targets)),
            key.targets,
            current,
            key.sameShard,
          ),
        );
        const linked = state.parents?.get(key);
        const parent = linked?.isNew ? stepOf(linked) : index.get(keyOf(state, key.fields, current, key.sameShard));
        const lacksKey = parent && keyOf(parent.state, key.targets, current, false) === undefined;
        if (parent && (lacksKey || (parent !== step && !key.crossShard)))
          order(parent, step, { by: 'withhold', fields: nullableIn(state, key.fields) });
      }
      if (kind !== 'insert' && movesOn && !key.crossShard) {
        const index = getOrCreate(departures, key, () =>
          indexBy(
            of(key.parent).filter((other) => other.kind === 'delete' || changes(other.state, key.targets)),
            key.targets,
            stored,
            key.sameShard,
          ),
        );
        const parent = index.get(keyOf(state, key.fields, stored, key.sameShard));
        const fields = nullableIn(state, key.fields);
        // InnoDB refuses to delete a row that points at itself.
        if (parent && (parent !== step || fields.length > 0)) order(step, parent, { by: 'clear', fields });
      }
    }
  }
  for (const family of byRoot.values()) if (family.some((step) => step.kind !== 'insert')) orderUniqueValues(family);
}

/** A row can take a unique value only after another has given it up. */
function orderUniqueValues(steps: readonly Step[]): void {
  const rules = new Map(
    [...new Set(steps.map((step) => step.state.mapper))]
      .flatMap(uniqueRules)
      .map((fields) => [fields.map((field) => field.subject).join(), fields]),
  );
  for (const fields of rules.values()) {
    const having = steps.filter(({ state }) => fields.every((field) => state.mapper.fields[field.index] === field));
    const givers = indexBy(
      having.filter(({ kind, state }) => kind === 'delete' || changes(state, fields)),
      fields,
      stored,
      true,
    );
    if (givers.size === 0) continue;
    for (const taker of having) {
      const giver =
        taker.kind === 'insert' || (taker.kind === 'update' && changes(taker.state, fields))
          ? givers.get(keyOf(taker.state, fields, current, true))
          : undefined;
      if (giver && giver !== taker) order(giver, taker, { by: 'clear', fields: nullableIn(giver.state, fields) });
    }
  }
}
