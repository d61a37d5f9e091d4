import { isTransient } from '../lib/engines/failures.js';
import { LimitExceededError, ShardUnavailableError } from '../lib/errors.js';
import type { ShardLink } from '../lib/session/backend.js';
import { reserveSerials } from '../lib/session/row-inserts.js';
import { tableFrom } from '../lib/sql/nodes.js';
import { getOrCreate } from '../lib/support.js';
import type { Connections } from './commit/connections.js';
import { inOwnTransaction, type Provisional } from './commit/transaction.js';
import { preparedText } from './prepared.js';
import type { Shard } from './shard.js';
import type { Layout } from './topology/layout.js';
import { ID_BLOCKS } from './topology/own-tables.js';
import { SLOT_COUNT } from './topology/shard-map.js';
import type { Topology } from './topology/topology.js';

// An id is (block × 1024 + slot) × 1000 + position. Each shard counts its own blocks, so none waits for another.
// Stored ids follow from this, so no release may change it.
const BLOCK_SIZE = 1000;

interface Range {
  next: number;
  readonly end: number;
}

/** The number to add to every block so that all ids are greater than this one. */
export function blockAbove(id: bigint): number {
  return Number(id / BigInt(BLOCK_SIZE * SLOT_COUNT));
}

function takeFrom(ranges: Range[], ids: number[], count: number): void {
  while (ids.length < count && ranges.length > 0) {
    const [range] = ranges;
    while (ids.length < count && range.next < range.end) ids.push(range.next++);
    if (range.next === range.end) ranges.shift();
  }
}

async function claimBlocks(link: ShardLink, shard: Shard, layout: Layout, missing: number): Promise<Range[]> {
  const count = Math.ceil(missing / BLOCK_SIZE);
  const blocks = (await reserveSerials(link, ID_BLOCKS, count)) ?? [];
  const into = tableFrom(ID_BLOCKS);
  if (blocks.length > 0)
    await link.run({ kind: 'insert', into, columns: ID_BLOCKS.columns, rows: blocks.map((block) => [block]) });
  while (blocks.length < count)
    blocks.push((await link.run({ kind: 'insert', into, columns: [], rows: [[]] })).insertId);
  return blocks.map((block) => {
    const next = ((Number(block) + layout.map.firstBlock) * SLOT_COUNT + layout.slotOf(shard)) * BLOCK_SIZE;
    if (!Number.isSafeInteger(next + BLOCK_SIZE))
      throw new LimitExceededError(`Shard '${shard.id}' has no ids left in the safe range. Use uuid().generated().`, {
        shard: shard.id,
      });
    return { next, end: next + BLOCK_SIZE };
  });
}

/** Blocks that a session's transaction has claimed. A rollback undoes the claim, so they are shared only after the commit. */
class Claim implements Provisional {
  readonly depth: number;
  readonly shard: Shard;
  readonly ranges: Range[];
  readonly confirm: () => void;

  constructor(depth: number, shard: Shard, ranges: Range[], share: (ranges: Range[]) => void) {
    this.depth = depth;
    this.shard = shard;
    this.ranges = ranges;
    this.confirm = () => share(ranges);
  }
}

/** Hands out cluster-unique ids from blocks, with one round trip for a thousand. */
export class IdAllocator {
  readonly #topology: Topology;
  #spare = new Map<Shard, Range[]>();
  #turn = 0;

  constructor(topology: Topology) {
    this.#topology = topology;
  }

  forget(): void {
    this.#spare = new Map();
  }

  #spareOf(shard: Shard): Range[] {
    return getOrCreate(this.#spare, shard, () => []);
  }

  /** Ids for rows of one shard, claimed there inside the session's transaction. */
  async take(
    shard: Shard,
    count: number,
    layout: Layout,
    connections: Connections,
    signal: AbortSignal | undefined,
  ): Promise<number[]> {
    const ids: number[] = [];
    const spare = this.#spareOf(shard);
    takeFrom(spare, ids, count);
    if (ids.length === count) return ids;
    const transaction = await connections.enter(shard, true, signal);
    for (const claim of transaction.provisional)
      if (claim instanceof Claim && claim.shard === shard) takeFrom(claim.ranges, ids, count);
    takeFrom(spare, ids, count);
    if (ids.length === count) return ids;
    const ranges = await claimBlocks(connections.link(shard, signal, 'internal'), shard, layout, count - ids.length);
    transaction.provisional.push(new Claim(connections.depth, shard, ranges, (rest) => spare.push(...rest)));
    takeFrom(ranges, ids, count);
    return ids;
  }

  /** Ids that are needed before a row's shard is known, because they are its shard key. Any shard that is free gives them. */
  async takeAnywhere(
    count: number,
    layout: Layout,
    connections: Connections,
    signal: AbortSignal | undefined,
  ): Promise<number[]> {
    const ids: number[] = [];
    for (const ranges of this.#spare.values()) takeFrom(ranges, ids, count);
    if (ids.length === count) return ids;
    const start = this.#turn++ % layout.current.length;
    const shards = [...layout.current.slice(start), ...layout.current.slice(0, start)];
    const busy: Shard[] = [];
    let outage: unknown;
    for (const shard of shards) {
      try {
        await this.#topology.verify(shard);
        const ranges = await inOwnTransaction(shard, { noWait: true, signal }, (transaction) => {
          const link: ShardLink = {
            id: shard.id,
            dialect: shard.dialect,
            run: (node) => transaction.run(shard, shard.prepare(node, 'internal')),
            runInternal: (sql) => transaction.run(shard, preparedText(sql, 'internal')),
          };
          return claimBlocks(link, shard, layout, count - ids.length);
        });
        takeFrom(ranges, ids, count);
        this.#spareOf(shard).push(...ranges);
        return ids;
      } catch (error) {
        if (isTransient(error)) busy.push(shard);
        else if (error instanceof ShardUnavailableError) outage ??= error;
        else throw error;
      }
    }
    // Every shard is being written to, so the row's own is as well. This session may be one of the writers.
    const [first] = this.#topology.inLockOrder(busy);
    const chosen = busy.find((shard) => connections.transactionOn(shard)?.isWritable) ?? first;
    if (!chosen) throw outage;
    return [...ids, ...(await this.take(chosen, count - ids.length, layout, connections, signal))];
  }
}
