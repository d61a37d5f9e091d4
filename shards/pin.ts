import type { RawResult } from '../lib/engines/engine.js';
import { ShardUnavailableError } from '../lib/errors.js';
import type { ShardLink } from '../lib/session/backend.js';
import type { Query, StatementNode } from '../lib/sql/tree.js';
import type { Row } from '../lib/values/types.js';
import type { Connections } from './commit/connections.js';
import { Cursors } from './commit/cursors.js';
import type { MapGuard, Probe } from './moves/guard.js';
import { keysOf, Reach } from './moves/reach.js';
import { withoutKeys } from './moves/row-filters.js';
import type { Prepared } from './prepared.js';
import type { Replicas } from './replicas.js';
import type { Router } from './routing/router.js';
import type { Shard } from './shard.js';

export interface PinParts {
  readonly router: Router;
  readonly connections: Connections;
  readonly guard: MapGuard;
  readonly signal: AbortSignal | undefined;
  /** Set when the statement may be answered by replicas. */
  readonly replicas: Replicas | undefined;
}

/** One statement's way to the shards, under one version of the map. Each shows only the rows that it owns under that. */
export class Pin {
  readonly router: Router;
  readonly connections: Connections;
  readonly signal: AbortSignal | undefined;
  readonly #guard: MapGuard;
  readonly #offered: Replicas | undefined;

  constructor({ router, connections, guard, signal, replicas }: PinParts) {
    this.router = router;
    this.connections = connections;
    this.signal = signal;
    this.#guard = guard;
    this.#offered = replicas;
  }

  /** A lock begins a transaction in the middle of a statement, so this is asked for each read. */
  get #replicas(): Replicas | undefined {
    return this.#offered && this.connections.mayUseReplicas ? this.#offered : undefined;
  }

  visible<T extends StatementNode>(shard: Shard, statement: T): T {
    const { moving } = this.router.layout;
    return moving?.hiddenOn === shard.id ? withoutKeys(statement, moving.listFor) : statement;
  }

  async read(shard: Shard, query: Query, parallel = false): Promise<RawResult> {
    const { connections, router, signal } = this;
    if (connections.takesSnapshots) await this.#guard.beforeSnapshot(router, [shard]);
    const result =
      (this.#replicas && (await this.#readReplica(this.#replicas, shard, query, parallel))) ??
      (await connections.read(shard, this.visible(shard, query), { signal, parallel }));
    const confirming = this.#guard.confirm(router, shard, query);
    if (confirming) await confirming;
    return result;
  }

  /** Whether a statement may go to the shard as it was compiled before. */
  takesPrepared(shard: Shard): boolean {
    return !this.#offered && !this.connections.takesSnapshots && this.router.layout.moving?.hiddenOn !== shard.id;
  }

  async readPrepared(shard: Shard, prepared: Prepared): Promise<RawResult> {
    const result = await this.connections.readPrepared(shard, prepared, { signal: this.signal });
    const confirming = this.#guard.confirm(this.router, shard, undefined);
    if (confirming) await confirming;
    return result;
  }

  async #readReplica(
    replicas: Replicas,
    shard: Shard,
    query: Query,
    parallel: boolean,
  ): Promise<RawResult | undefined> {
    const replica = await replicas.pick(shard, this.router.layout);
    try {
      return replica && (await this.connections.read(replica, query, { signal: this.signal, parallel }));
    } catch (error) {
      if (!(error instanceof ShardUnavailableError) || !replica) throw error;
      replicas.markDown(replica);
      return this.#readReplica(replicas, shard, query, parallel);
    }
  }

  /** Gives `consume` a cursor on each shard, and closes them when it ends. */
  async *stream(
    shards: readonly Shard[],
    queryFor: (shard: Shard) => Query,
    consume: (sources: readonly AsyncIterable<Row[]>[]) => AsyncIterable<Row[]>,
  ): AsyncGenerator<Row[]> {
    // Once a row has been given out the stream cannot start over, so an old map must show before that.
    await this.#guard.checkCurrent(this.router, shards);
    if (this.connections.takesSnapshots) await this.#guard.beforeSnapshot(this.router, shards);
    const cursors = new Cursors(this.connections, { signal: this.signal, parallel: shards.length > 1 });
    try {
      yield* consume(shards.map((shard) => this.#batches(cursors, shard, queryFor(shard))));
    } finally {
      await cursors.close();
    }
  }

  async *#batches(cursors: Cursors, shard: Shard, query: Query): AsyncGenerator<Row[]> {
    const replica = await this.#replicas?.pick(shard, this.router.layout);
    let hasYielded = false;
    try {
      for await (const rows of cursors.open(replica ?? shard, this.visible(shard, query))) {
        await this.#guard.confirm(this.router, shard, query);
        hasYielded = true;
        yield rows;
      }
    } catch (error) {
      if (!replica || hasYielded || !(error instanceof ShardUnavailableError)) throw error;
      this.#replicas?.markDown(replica);
      yield* this.#batches(cursors, shard, query);
    }
    await this.#guard.confirm(this.router, shard, query);
  }

  link(shard: Shard): ShardLink {
    const link = this.connections.link(shard, this.signal);
    if (this.router.layout.moving?.hiddenOn !== shard.id) return link;
    return Object.create(link, {
      run: { value: (node: StatementNode, kind?: 'internal') => link.run(this.visible(shard, node), kind) },
    });
  }

  /** The keys whose rows a statement of this session may write or lock. */
  reachOf(query: Query | undefined): Reach {
    const { tenant, layout } = this.router;
    if (!layout.isMovable) return new Reach();
    return new Reach().addKeys(tenant ? [tenant.value] : query && keysOf(query));
  }

  /** Waits until these rows may be written, and begins the transactions. */
  async beginWriting(reaches: ReadonlyMap<Shard, Reach>, probe?: Probe): Promise<void> {
    await this.admit(reaches, probe);
    await this.connections.enterAll([...reaches.keys()], this.signal);
  }

  /** For a read that no filter can be put into. */
  async awaitRound(shards: readonly Shard[]): Promise<void> {
    const { layout, tenant } = this.router;
    const { moving } = layout;
    const shard = shards.find(({ id }) => id === moving?.hiddenOn);
    if (shard && !tenant) await this.#guard.waitOut(layout, shard, this.signal);
  }

  admit(reaches: ReadonlyMap<Shard, Reach>, probe?: Probe): Promise<void> {
    return this.#guard.admit(this.router, reaches, this.signal, probe);
  }
}

export const onEach = (shards: readonly Shard[], reach: Reach): Map<Shard, Reach> =>
  new Map(shards.map((shard) => [shard, reach]));
