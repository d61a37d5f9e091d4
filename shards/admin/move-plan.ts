import { TopologyError } from '../../lib/errors.js';
import { isSharded } from '../../lib/sql/table.js';
import { groupBy } from '../../lib/support.js';
import { isUuid } from '../../lib/values/accept.js';
import { isNumeral } from '../../lib/values/decimal.js';
import { BUCKET_COUNT, bucketOf, keyAsText, normalizeKey } from '../choosers/keys.js';
import { keysAmong } from '../moves/row-filters.js';
import type { Router } from '../routing/router.js';
import { census, type KeyTally, keyTables } from '../rows/census.js';
import { countRows } from '../rows/scan.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';

/** Writes to all of a round's keys wait while it is copied, and its keys are listed in the map and in statements. */
const [KEYS_PER_ROUND, ROWS_PER_ROUND] = [1000, 50_000];

/** Keys that go from one shard to another together. */
export interface Load {
  readonly from: Shard;
  readonly to: Shard;
  readonly buckets: readonly number[];
  readonly keys: ReadonlyMap<string, KeyTally>;
}

export interface MovePlan {
  readonly rounds: readonly Load[];
  /** For a directory, where buckets only say where new keys go. */
  readonly buckets?: readonly number[] | undefined;
  readonly drains?: Shard | undefined;
}

export const rowsIn = ({ keys }: Pick<Load, 'keys'>): number =>
  [...keys.values()].reduce((sum, { rows }) => sum + rows, 0);
export const textsOf = (keys: Load['keys']): string[] => [...keys.values()].flatMap(({ texts }) => [...texts]);

/** A dry run plans for shards that have yet to get their tables. */
export const hasJoined = ({ topology }: Runtime, { id }: Shard): boolean =>
  topology.current?.recordOf(id)?.joined === true;

/** Whether a text column may hold this key in a spelling that only a scan can find. */
export function hasOtherSpellings({ catalog }: Runtime, normalized: string): boolean {
  const isText = catalog.tables.some(
    ({ placement }) => placement.kind === 'key' && placement.column.type.name === 'text',
  );
  return isText && (isUuid(normalized) || isNumeral(normalized));
}

/** The keys that a shard both has rows of and owns. Those on the wrong shard are not a move's to take. */
export async function ownedKeys(
  router: Router,
  shard: Shard,
  tallies: Map<string, KeyTally>,
): Promise<Map<string, KeyTally>> {
  const keys = [...tallies.keys()];
  const owners = await router.shardsOfKeys(keys);
  for (const [i, key] of keys.entries()) if (owners[i] !== shard) tallies.delete(key);
  return tallies;
}

export async function planKey(runtime: Runtime, key: unknown, from: Shard, to: Shard): Promise<MovePlan> {
  const normalized = normalizeKey(key);
  const { tables } = runtime.catalog;
  const found = await census(
    from,
    hasOtherSpellings(runtime, normalized) ? keyTables(tables) : [],
    (own) => own === normalized,
  );
  const tally = { texts: new Set([keyAsText(key), ...textsOf(found)]), rows: 0 };
  for (const table of tables.filter(isSharded)) tally.rows += await countRows(from, table, keysAmong([...tally.texts]));
  return { rounds: [{ from, to, buckets: [], keys: new Map([[normalized, tally]]) }] };
}

/** Takes items from those who have too many, or must give up all, and gives them to those who have fewest. */
function share<T>(
  held: ReadonlyMap<Shard, readonly T[]>,
  takers: readonly Shard[],
  only: Shard | undefined,
): Map<T, Shard> {
  const counts = new Map(takers.map((shard) => [shard, held.get(shard)?.length ?? 0]));
  const countOf = (shard: Shard) => counts.get(shard) ?? 0;
  const left = new Map(Array.from(held, ([shard, items]) => [shard, [...items]]));
  const moves = new Map<T, Shard>();
  for (;;) {
    const taker = takers.reduce((least, shard) => (countOf(shard) < countOf(least) ? shard : least));
    const giver = only ?? takers.reduce((most, shard) => (countOf(shard) > countOf(most) ? shard : most));
    const item = only || countOf(giver) - countOf(taker) > 1 ? left.get(giver)?.pop() : undefined;
    if (item === undefined) return moves;
    moves.set(item, taker);
    counts.set(taker, countOf(taker) + 1).set(giver, countOf(giver) - 1);
  }
}

function inRounds(loads: readonly Load[]): Load[] {
  return [...groupBy(loads, ({ from, to }) => `${from.id}\0${to.id}`).values()].flatMap((same) => {
    const rounds: (Load & { buckets: number[]; keys: Map<string, KeyTally>; rows: number })[] = [];
    for (const load of same) {
      let round = rounds.at(-1);
      if (
        !round ||
        (round.keys.size > 0 &&
          (round.keys.size + load.keys.size > KEYS_PER_ROUND || round.rows + rowsIn(load) > ROWS_PER_ROUND))
      ) {
        round = { from: load.from, to: load.to, buckets: [], keys: new Map(), rows: 0 };
        rounds.push(round);
      }
      round.buckets.push(...load.buckets);
      for (const [key, tally] of load.keys) round.keys.set(key, tally);
      round.rows += rowsIn(load);
    }
    return rounds;
  });
}

/** Spreads the keys evenly over the shards that take any, or with `drains` spreads only that shard's. */
export async function planShares(runtime: Runtime, router: Router, drains: Shard | undefined): Promise<MovePlan> {
  const { layout } = router;
  const { map } = layout;
  const { tables } = runtime.catalog;
  const takers = layout.copies.filter((shard) => shard !== drains && !layout.recordOf(shard.id)?.drained);
  if (takers.length === 0)
    throw new TopologyError(`No other shard could take the keys of '${drains?.id}'. Add one first.`, {
      shard: drains?.id,
    });
  const bySlot = new Map(layout.members.map((shard) => [layout.slotOf(shard), shard]));
  const ownerOf = (bucket: number) => bySlot.get(map.buckets[bucket]) as Shard;
  const bucketMoves = share(groupBy(map.buckets.keys(), ownerOf), takers, drains);
  const single = (from: Shard, to: Shard, key: string, tally: KeyTally | undefined): Load => ({
    from,
    to,
    buckets: [],
    keys: new Map([[key, tally ?? { texts: new Set([key]), rows: 0 }]]),
  });
  const loads: Load[] = [];

  if (map.chooser === 'directory') {
    const held = new Map<Shard, Map<string, KeyTally>>();
    for (const shard of layout.holders.filter((own) => hasJoined(runtime, own)))
      held.set(shard, await ownedKeys(router, shard, await census(shard, tables)));
    // Keys are taken from the end, so the smallest go.
    const bySize = (keys: Map<string, KeyTally>) => [...keys].sort((a, b) => b[1].rows - a[1].rows).map(([key]) => key);
    const moves = share(new Map(Array.from(held, ([shard, keys]) => [shard, bySize(keys)])), takers, drains);
    for (const [from, keys] of held)
      for (const [key, tally] of keys)
        if (moves.has(key)) loads.push(single(from, moves.get(key) as Shard, key, tally));
    // Keys can be placed on it up to the last moment, so a last round takes whatever it has by then.
    const rest =
      drains && layout.holders.includes(drains)
        ? [{ from: drains, to: takers[0], buckets: Array.from({ length: BUCKET_COUNT }, (_, i) => i), keys: new Map() }]
        : [];
    const buckets = map.buckets.map((slot, bucket) =>
      bucketMoves.has(bucket) ? layout.slotOf(bucketMoves.get(bucket) as Shard) : slot,
    );
    return { rounds: [...inRounds(loads), ...rest], buckets: bucketMoves.size > 0 ? buckets : undefined, drains };
  }

  const pins = (map.pins ?? []).flatMap(([key, slot]) => (bySlot.get(slot) === drains ? [key] : []));
  for (const from of new Set([
    ...Array.from(bucketMoves.keys(), ownerOf),
    ...(drains && pins.length > 0 ? [drains] : []),
  ])) {
    const isLeaving = (key: string) =>
      layout.bucketOwner(key) === from.id && (layout.isPinned(key) ? from === drains : bucketMoves.has(bucketOf(key)));
    const keys = await census(from, tables, isLeaving);
    const byBucket = groupBy(keys, ([key]) => (layout.isPinned(key) ? -1 : bucketOf(key)));
    for (const [bucket, to] of bucketMoves)
      if (ownerOf(bucket) === from) loads.push({ from, to, buckets: [bucket], keys: new Map(byBucket.get(bucket)) });
    for (const key of from === drains ? pins : [])
      loads.push(single(from, bucketMoves.get(bucketOf(key)) ?? ownerOf(bucketOf(key)), key, keys.get(key)));
  }
  return { rounds: inRounds(loads), drains };
}
