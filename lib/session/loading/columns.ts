import { fanOut } from '../../fan-out.js';
import type { Field } from '../../mapping/model.js';
import { findState } from '../../objects/registry.js';
import type { ObjectState } from '../../objects/state.js';
import { UndeferOption } from '../../query/options.js';
import { groupBy } from '../../support.js';
import { dropFromRelationships } from '../effects.js';
import { followingMoves } from '../relocation.js';
import { type Occasion, onShardOf, type Querier, selectByKeys } from './queries.js';

export function inParallel<T>(
  querier: Querier,
  items: Iterable<T>,
  load: (item: T) => Promise<void>,
): Promise<unknown> {
  const all = [...items];
  return all.length === 1 ? load(all[0]) : fanOut(all, querier.unit.backend.concurrency, load);
}

/**
 * Reads objects' own columns again, with one query for each entity and shard. `extra` names deferred ones to bring
 * along. Gives the objects whose row is gone, which have left the session.
 */
export async function reloadColumns(
  querier: Querier,
  states: readonly ObjectState[],
  extra: readonly Field[],
  occasion: Partial<Occasion> = {},
): Promise<ObjectState[]> {
  const gone = await followingMoves(() => readAgain(querier, states, extra, occasion));
  for (const state of gone) if (state.status === 'persistent') querier.unit.markDeleted(state);
  dropFromRelationships(querier.unit, new Set(gone));
  return gone;
}

async function readAgain(
  querier: Querier,
  states: readonly ObjectState[],
  extra: readonly Field[],
  occasion: Partial<Occasion>,
): Promise<ObjectState[]> {
  const gone: ObjectState[] = [];
  const groups = [...groupBy(states, (state) => state.mapper).values()].flatMap((group) => [
    ...groupBy(group, (state) => state.token).values(),
  ]);
  await inParallel(querier, groups, async (group) => {
    const [first] = group;
    const { mapper } = first;
    const held = mapper.fields.filter(
      (field) =>
        field.spec.deferred &&
        (extra.includes(field) || group.some((state) => state.values[field.index] !== undefined)),
    );
    const statement = selectByKeys(
      mapper,
      mapper.primaryKey,
      group.map((state) => state.storedKey),
      held.length > 0 ? [new UndeferOption(held)] : [],
    );
    const found = await querier.query(statement, {
      signal: occasion.signal,
      loose: occasion.loose,
      purpose: 'columns',
      options: onShardOf(group.find((state) => state.isAstray) ?? first),
      loadedFrom: first,
      refresh: true,
    });
    const alive = new Set(found.map(findState));
    for (const state of group) if (!alive.has(state)) gone.push(state);
  });
  return gone;
}

/** Loads the fields for those objects that do not know their stored values. */
export function ensureColumns(
  querier: Querier,
  states: readonly ObjectState[],
  fieldsOf: (state: ObjectState) => readonly Field[],
  occasion: Partial<Occasion> = {},
): Promise<ObjectState[]> | undefined {
  const lacking = states.filter(
    (state) => state.status === 'persistent' && fieldsOf(state).some(({ index }) => state.stored(index) === undefined),
  );
  return lacking.length === 0
    ? undefined
    : reloadColumns(querier, lacking, [...new Set(lacking.flatMap(fieldsOf))], occasion);
}
