import { setTimeout } from 'node:timers/promises';
import { isTransient, throwIfAborted } from '../../lib/engines/failures.js';
import { TimeoutError } from '../../lib/errors.js';
import { present } from '../../lib/support.js';
import { preparedOn } from '../commit/names.js';
import type { Recovery } from '../commit/recovery.js';
import { inOwnTransaction } from '../commit/transaction.js';
import type { Shard } from '../shard.js';
import { checkRecord, closeFence, noRecord, type Run, readRecord, writeRecord } from './records.js';
import type { ShardMap } from './shard-map.js';
import type { Topology } from './topology.js';

/** How long an operation waits for a transaction of the application that is in its way. */
const PATIENCE_MS = 60_000;

/** A transaction of its own, which is run again while it loses the wait for a lock. */
export async function patiently<T>(shard: Shard, work: (run: Run) => Promise<T>, signal?: AbortSignal): Promise<T> {
  for (const deadline = performance.now() + PATIENCE_MS; ; await setTimeout(10 + Math.random() * 40)) {
    try {
      return await inOwnTransaction(shard, { signal }, (transaction) =>
        work((prepared) => transaction.run(shard, prepared, { signal })),
      );
    } catch (error) {
      if (!isTransient(error) || performance.now() > deadline) throw error;
    }
  }
}

async function lockRecord(shard: Shard, run: Run, cluster: string | undefined): Promise<ShardMap> {
  await closeFence(shard, run);
  const record = await readRecord(shard, run, true);
  if (!record) throw noRecord(shard.id);
  checkRecord(shard, record, cluster);
  return record.map;
}

/** Makes the next version of the map. The home shard's copy decides, and `change` may write there in the same transaction. */
export function changeMap(
  home: Shard,
  change: (stored: ShardMap, run: Run) => ShardMap | Promise<ShardMap>,
  signal?: AbortSignal,
): Promise<ShardMap> {
  const work = async (run: Run) => {
    const stored = await lockRecord(home, run, undefined);
    const changed = await change(stored, run);
    if (changed === stored) return stored;
    const next = { ...changed, version: stored.version + 1 };
    await writeRecord(home, run, next);
    return next;
  };
  return patiently(home, work, signal);
}

/** Gives a shard the map, unless it has a newer one. */
async function storeMap(shard: Shard, run: Run, map: ShardMap): Promise<void> {
  if ((await lockRecord(shard, run, map.cluster)).version < map.version) await writeRecord(shard, run, map);
}

export async function spreadMap(shards: Iterable<Shard>, map: ShardMap, signal?: AbortSignal): Promise<void> {
  for (const shard of shards)
    if (shard.id !== map.home) await patiently(shard, (run) => storeMap(shard, run, map), signal);
}

/** A little longer than the lease, for clocks that run at different rates. */
export async function outlastLeases(leaseMs: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(leaseMs * 1.02 + 5, undefined, { signal }).catch(() => throwIfAborted(signal));
}

/** MariaDB gives up a transaction's hold on the fence when it prepares, so the branches that got through are waited for. */
export async function outlastBranches(
  shard: Shard,
  topology: Topology,
  recovery: Recovery,
  signal?: AbortSignal,
): Promise<void> {
  const list = async () => (await preparedOn(present(topology.current), shard)).map(({ name }) => name);
  const deadline = performance.now() + PATIENCE_MS;
  for (let waiting = await list(); waiting.length > 0; ) {
    throwIfAborted(signal);
    if (performance.now() > deadline)
      throw new TimeoutError(
        `Shard '${shard.id}' has a prepared commit that cannot be settled. Call cluster.recover() when all shards are up.`,
        { shard: shard.id },
      );
    await setTimeout(20);
    const left = await list();
    waiting = waiting.filter((name) => left.includes(name));
    if (waiting.length > 0) await recovery.settle();
  }
}
