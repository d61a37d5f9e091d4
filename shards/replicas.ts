import { ShardUnavailableError } from '../lib/errors.js';
import { getOrCreate } from '../lib/support.js';
import type { Shard } from './shard.js';
import type { Layout } from './topology/layout.js';
import { checkRecord } from './topology/records.js';
import type { Topology } from './topology/topology.js';

const PAUSE_WHEN_DOWN_MS = 5000;
const PAUSE_WHEN_BEHIND_MS = 200;

interface Standing {
  /** The newest map that it has been seen to have. */
  version: number;
  leftAloneUntil: number;
  check: Promise<void> | undefined;
}

/** Chooses among a shard's replicas, in turn. */
export class Replicas {
  readonly #topology: Topology;
  readonly #standings = new Map<Shard, Standing>();
  readonly #turns = new Map<Shard, number>();

  constructor(topology: Topology) {
    this.#topology = topology;
  }

  #standingOf(replica: Shard): Standing {
    return getOrCreate(this.#standings, replica, () => ({ version: -1, leftAloneUntil: 0, check: undefined }));
  }

  /** Undefined when the primary must answer. A replica may lag, but not so far that it has a move's rows wrong. */
  async pick(shard: Shard, layout: Layout): Promise<Shard | undefined> {
    const { replicas } = shard;
    if (replicas.length === 0 || layout.map.operation?.shards.includes(shard.id)) return undefined;
    await this.#topology.verify(shard);
    const needed = layout.recordOf(shard.id)?.touched ?? 0;
    const turn = this.#turns.get(shard) ?? 0;
    this.#turns.set(shard, turn + 1);
    for (let i = 0; i < replicas.length; i++) {
      const replica = replicas[(turn + i) % replicas.length];
      const standing = this.#standingOf(replica);
      if (performance.now() < standing.leftAloneUntil) continue;
      if (standing.version < needed) await this.#check(replica, standing, layout);
      if (standing.version >= needed) return replica;
      standing.leftAloneUntil = Math.max(standing.leftAloneUntil, performance.now() + PAUSE_WHEN_BEHIND_MS);
    }
    return undefined;
  }

  #check(replica: Shard, standing: Standing, { map }: Layout): Promise<void> {
    standing.check ??= (async () => {
      try {
        const record = await this.#topology.readRecord(replica);
        if (record && this.#topology.isRecorded) checkRecord(replica, record, map.cluster);
        if (record || !this.#topology.isRecorded) standing.version = record?.map.version ?? 0;
      } catch (error) {
        if (!(error instanceof ShardUnavailableError)) throw error;
        this.markDown(replica);
      } finally {
        standing.check = undefined;
      }
    })();
    return standing.check;
  }

  markDown(replica: Shard): void {
    Object.assign(this.#standingOf(replica), { version: -1, leftAloneUntil: performance.now() + PAUSE_WHEN_DOWN_MS });
  }

  forget(): void {
    this.#standings.clear();
  }
}
