import { InvalidValueError, MultipleResultsError } from '../../errors.js';
import { acceptField } from '../../mapping/fields.js';
import type { Mapper } from '../../mapping/mapper.js';
import type { Field } from '../../mapping/model.js';
import { findState } from '../../objects/registry.js';
import type { ObjectState } from '../../objects/state.js';
import { chunks, groupBy, isPlainObject, unique } from '../../support.js';
import { keyOfValues } from '../../values/keys.js';
import type { Row } from '../../values/types.js';
import type { QueryOptions } from '../backend.js';
import { dropFromRelationships } from '../effects.js';
import { KEYS_PER_STATEMENT } from '../read-back.js';
import type { Unit } from '../unit.js';
import { inParallel } from './columns.js';
import { type Occasion, type Querier, selectByKeys } from './queries.js';

/** One `get`. Its outcome is written into it. */
export interface Lookup {
  readonly mapper: Mapper;
  readonly key: Row;
  readonly options: QueryOptions;
  readonly signal?: AbortSignal | undefined;
  /** The shards that the chooser says may hold the key. */
  candidates?: readonly string[] | undefined;
  found?: ObjectState | undefined;
  failure?: unknown;
}

function acceptKeyPart(field: Field, given: unknown): unknown {
  if (given !== undefined && given !== null) return acceptField(field, given);
  throw new InvalidValueError(
    `get() needs a value for ${field.subject}, but got ${given}. A generated id is known after flush().`,
  );
}

export function readPrimaryKey(mapper: Mapper, given: unknown): Row {
  const { primaryKey } = mapper;
  if (!isPlainObject(given) && primaryKey.length === 1) return [acceptKeyPart(primaryKey[0], given)];
  if (!isPlainObject(given) || Object.keys(given).some((key) => !primaryKey.includes(mapper.field(key)))) {
    throw new InvalidValueError(
      `The primary key of ${mapper.name} is given as { ${primaryKey.map((field) => field.key).join(', ')} }.`,
    );
  }
  return primaryKey.map((field) => acceptKeyPart(field, given[field.key]));
}

/** The object in the identity map, where no query could say anything else. */
export function findInMemory(unit: Unit, { mapper, key, options: { shard } }: Lookup): ObjectState | undefined {
  const { objects, backend } = unit;
  const [state, other] = objects.find(mapper, keyOfValues(key), mapper.isSharded ? shard : undefined);
  if (
    !state ||
    other ||
    state.isAstray ||
    objects.isStale(state) ||
    unit.marked.has(state) ||
    !state.mapper.isA(mapper)
  )
    return undefined;
  if (state.mapper.fields.some(({ index, spec }) => state.values[index] === undefined && !spec.deferred))
    return undefined;
  if (state.original && mapper.keyIndexes.some((index) => state.original?.has(index))) return undefined;
  const isOnlyOne =
    shard !== undefined ||
    mapper.hasClusterWideKey ||
    backend.hasOneShard ||
    (!objects.isPast(state.soleAt) && !unit.journal.wasBulkWritten(mapper) && unit.pending.size === 0);
  return isOnlyOne ? state : undefined;
}

/** Answers many lookups with one statement for each entity. */
export async function runLookups(
  querier: Querier,
  lookups: readonly Lookup[],
  occasion: Pick<Occasion, 'purpose' | 'refresh'>,
): Promise<void> {
  const { backend } = querier.unit;
  if (lookups.length === 1 && !backend.candidatesFor) return runGroup(querier, lookups, occasion);
  for (const lookup of backend.candidatesFor ? lookups : []) {
    if (lookup.options.shard === undefined && lookup.mapper.isSharded)
      lookup.candidates = await backend.candidatesFor?.(lookup.mapper, lookup.key);
  }
  const groupsOf = (same: Lookup[]) => [
    ...groupBy(
      same,
      ({ signal, options, candidates }) => signal ?? JSON.stringify([options.shard, options.replica, candidates]),
    ).values(),
  ];
  const groups = [...groupBy(lookups, (lookup) => lookup.mapper).values()]
    .flatMap(groupsOf)
    .flatMap((group) => (group[0].signal ? group.map((lookup) => [lookup]) : [...chunks(group, KEYS_PER_STATEMENT)]));
  await inParallel(querier, groups, (group) => runGroup(querier, group, occasion));
}

async function runGroup(
  querier: Querier,
  group: readonly Lookup[],
  { purpose, refresh }: Pick<Occasion, 'purpose' | 'refresh'>,
): Promise<void> {
  const { mapper, key, options, signal, candidates } = group[0];
  try {
    const keys =
      group.length === 1 ? [key] : [...new Map(group.map((own) => [keyOfValues(own.key), own.key])).values()];
    const objects = await querier.query(selectByKeys(mapper, mapper.primaryKey, keys), {
      purpose,
      refresh,
      options,
      signal,
      candidates,
    });
    const states = (objects.length > 1 ? unique(objects) : objects)
      .map(findState)
      .filter((state) => state !== undefined);
    const found = group.length > 1 ? groupBy(states, (state) => state.key) : undefined;
    for (const lookup of group) {
      const wanted = keyOfValues(lookup.key);
      settle(querier, lookup, found ? (found.get(wanted) ?? []) : states.filter((state) => state.key === wanted));
    }
  } catch (error) {
    for (const lookup of group) lookup.failure = error;
  }
}

function settle({ unit, hasHooks }: Querier, lookup: Lookup, states: readonly ObjectState[]): void {
  const {
    mapper,
    key,
    options: { shard },
  } = lookup;
  if (states.length > 1) {
    lookup.failure = new MultipleResultsError(
      `A ${mapper.name} with this key is on the shards ${states.map((state) => state.token).join(' and ')}. Say which is meant: get(${mapper.name}, key, { shard }).`,
    );
    return;
  }
  [lookup.found] = states;
  if (lookup.found && shard === undefined) lookup.found.soleAt = unit.objects.now;
  // A hook may only have hidden the row, and a replica may not have it yet. Otherwise, a row that is not found is gone.
  if (hasHooks || lookup.candidates || lookup.options.replica) return;
  const gone = unit.objects
    .find(mapper, keyOfValues(key), mapper.isSharded ? shard : undefined)
    .filter((state) => state !== lookup.found && state.mapper.isA(mapper));
  if (gone.length === 0) return;
  for (const state of gone) unit.markDeleted(state);
  dropFromRelationships(unit, new Set(gone));
}
