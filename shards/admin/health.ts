import { setTimeout } from 'node:timers/promises';
import type { PoolUsage } from '../../lib/engines/engine.js';
import { TimeoutError } from '../../lib/errors.js';
import { checkCallOptions } from '../../lib/session/call-options.js';
import type { Shard } from '../shard.js';
import { checkRecord, noRecord } from '../topology/records.js';
import type { Topology } from '../topology/topology.js';

/** One database, as this process finds it. */
export interface DatabaseHealth {
  /** It answered, and is the shard that it is configured as. */
  readonly ok: boolean;
  readonly reachable: boolean;
  readonly ms: number;
  readonly error?: { readonly code: string; readonly message: string };
  readonly pool: PoolUsage;
}

/** One shard and its replicas. */
export interface ShardHealth extends DatabaseHealth {
  readonly shard: string;
  readonly engine: string;
  readonly replicas: readonly DatabaseHealth[];
}

/** What `cluster.health` resolves to. */
export interface Health {
  /** Every shard that is in use is well. Replicas do not count, since their primary stands in for them. */
  readonly ok: boolean;
  readonly shards: readonly ShardHealth[];
}

/** Options of `cluster.health`. */
export interface HealthOptions {
  /** How long each database has to answer. The default is 2000. */
  readonly timeoutMs?: number;
}

async function probe(topology: Topology, shard: Shard, timeoutMs: number): Promise<DatabaseHealth> {
  const started = performance.now();
  const over = new AbortController();
  let reachable = false;
  const asking = async () => {
    const record = await topology.readRecord(shard).catch((error) => {
      reachable = error.code !== 'SHARD_UNAVAILABLE';
      throw error;
    });
    reachable = true;
    if (record) checkRecord(shard, record, topology.isRecorded ? topology.current?.map.cluster : undefined);
    else if (topology.shards.size > 1) throw noRecord(shard.id);
  };
  const late = async () => {
    await setTimeout(timeoutMs, undefined, { signal: over.signal });
    throw new TimeoutError(`Shard '${shard.id}' did not answer within ${timeoutMs} ms.`);
  };
  const error = await Promise.race([asking(), late()]).then(
    () => undefined,
    ({ code, message }) => ({ code, message }),
  );
  over.abort();
  return {
    ok: !error,
    reachable,
    ms: performance.now() - started,
    ...(error && { error }),
    pool: shard.driver.usage(),
  };
}

export async function health(topology: Topology, options: HealthOptions): Promise<Health> {
  checkCallOptions(options, ['timeoutMs'], 'health()');
  topology.checkOpen();
  const shards = await Promise.all(
    Array.from(topology.shards.values(), async (shard) => {
      const [own, ...replicas] = await Promise.all(
        [shard, ...shard.replicas].map((one) => probe(topology, one, options.timeoutMs ?? 2000)),
      );
      return { shard: shard.id, engine: shard.engine.name, ...own, replicas };
    }),
  );
  const layout = topology.current;
  const isRetired = (id: string) => layout?.recordOf(id)?.drained && !layout.current.some((shard) => shard.id === id);
  return { ok: shards.every(({ ok, shard }) => ok || isRetired(shard)), shards };
}
