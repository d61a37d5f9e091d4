import { setTimeout } from 'node:timers/promises';
import type { PoolUsage } from '../../lib/engines/engine.js';
import { ShardUnavailableError, type ShardwiseError, TimeoutError } from '../../lib/errors.js';
import { checkCallOptions } from '../../lib/session/call-options.js';
import { present } from '../../lib/support.js';
import type { Shard } from '../shard.js';
import { checkRecord, noRecord, type ShardRecord } from '../topology/records.js';
import { isRetired, type ShardMap } from '../topology/shard-map.js';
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

interface Answer {
  readonly reachable: boolean;
  readonly ms: number;
  readonly record?: ShardRecord | undefined;
  readonly failure?: unknown;
}

async function ask(topology: Topology, shard: Shard, timeoutMs: number): Promise<Answer> {
  const started = performance.now();
  const over = new AbortController();
  const answer = await Promise.race([
    topology.readRecord(shard).then(
      (record) => ({ reachable: true, record }),
      (failure) => ({ reachable: !(failure instanceof ShardUnavailableError), failure }),
    ),
    setTimeout(timeoutMs, undefined, { signal: over.signal }).then(() => ({
      reachable: false,
      failure: new TimeoutError(`Shard '${shard.id}' did not answer within ${timeoutMs} ms.`),
    })),
  ]);
  over.abort();
  return { ...answer, ms: performance.now() - started };
}

/** `map` is the newest of the cluster, and the shards that have it say whether the configuration fits. */
function judge(topology: Topology, shard: Shard, answer: Answer, map: ShardMap | undefined): DatabaseHealth {
  const { reachable, ms, record, failure } = answer;
  const pool = shard.driver.usage();
  try {
    if (failure) throw failure;
    if (record) checkRecord(shard, record, map?.cluster);
    else if (topology.shards.size > 1) throw noRecord(shard.id);
    if (record && record.map.version === map?.version) topology.checkMap(map);
    return { ok: true, reachable, ms, pool };
  } catch (error) {
    const { code, message } = error as ShardwiseError;
    return { ok: false, reachable, ms, error: { code, message }, pool };
  }
}

export async function health(topology: Topology, options: HealthOptions): Promise<Health> {
  checkCallOptions(options, ['timeoutMs'], 'health()');
  topology.checkOpen();
  const primaries = [...topology.shards.values()];
  const answers = new Map(
    await Promise.all(
      primaries
        .flatMap((shard) => [shard, ...shard.replicas])
        .map(async (shard) => [shard, await ask(topology, shard, options.timeoutMs ?? 2000)] as const),
    ),
  );
  // A process that has done no work yet has no map of its own to hold the databases against.
  const maps = [
    topology.isRecorded ? topology.current?.map : undefined,
    ...[topology.defaultHome, ...primaries].map((shard) => answers.get(shard)?.record?.map),
  ].filter((map) => map !== undefined);
  const map = maps
    .filter(({ cluster }) => cluster === maps[0].cluster)
    .sort((a, b) => b.version - a.version)
    .at(0);
  const healthOf = (shard: Shard) => judge(topology, shard, present(answers.get(shard)), map);
  const shards = primaries.map((shard) => ({
    shard: shard.id,
    engine: shard.engine.name,
    ...healthOf(shard),
    replicas: shard.replicas.map(healthOf),
  }));
  const isUnused = (id: string) => map?.members.some((member) => member.id === id && isRetired(member, map.home));
  return { ok: shards.every(({ ok, shard }) => ok || isUnused(shard)), shards };
}
