import { InvalidValueError, ShardUnavailableError } from '../lib/errors.js';
import type { Catalog } from '../lib/mapping/catalog.js';
import type { AnyEntity } from '../lib/mapping/entity-types.js';
import type { Mapper } from '../lib/mapping/mapper.js';
import type { ObjectState } from '../lib/objects/state.js';
import { foreignRowQuery, type Tenant } from '../lib/query/tenancy.js';
import type { Backend, LinksFor, PendingWrites, Request } from '../lib/session/backend.js';
import type { Explanation } from '../lib/session/explanation.js';
import { IdentityMap } from '../lib/session/identity-map.js';
import { objectsMoved } from '../lib/session/relocation.js';
import { Result } from '../lib/session/result.js';
import { Fragment } from '../lib/sql/fragment.js';
import type { Row } from '../lib/values/types.js';
import { type ConnectionSettings, Connections } from './commit/connections.js';
import { Execution, rawQuery } from './execution.js';
import { findMoved, followMoves } from './moves/follow.js';
import { MapGuard } from './moves/guard.js';
import { isMapChange, isOutdated } from './moves/outdated.js';
import { Pin } from './pin.js';
import { rawRecords } from './raw-sql.js';
import { Router } from './routing/router.js';
import type { Runtime } from './runtime.js';
import type { SessionOptions } from './session-options.js';
import type { Layout } from './topology/layout.js';
import type { WriteContext } from './writes/context.js';
import { beginWrites, locateWrites } from './writes/placement.js';

/** What a try at a statement needs besides the map. */
type Occasion = Partial<Pick<Request, 'signal' | 'options' | 'purpose' | 'statement' | 'mayWrite'>>;

/** Sharding, as the last hook of one session's chain. It runs each statement under the newest map, and again if that changes. */
export class ShardedBackend implements Backend {
  readonly catalog: Catalog;
  readonly tenant: Tenant | undefined;
  readonly identity: Runtime;
  readonly concurrency: number;
  readonly candidatesFor: Backend['candidatesFor'];
  readonly objects = new IdentityMap();
  /** The count of switches that the tokens of the session's objects are right for. */
  placement = 0;
  readonly #runtime: Runtime;
  readonly #options: SessionOptions;
  readonly #connections: Connections;
  readonly #guard: MapGuard;
  #following: Promise<boolean> | undefined;

  constructor(runtime: Runtime, options: SessionOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.identity = runtime;
    this.catalog = runtime.catalog;
    this.concurrency = runtime.concurrency;
    this.tenant =
      'tenant' in options
        ? {
            value: runtime.asShardKey(options.tenant, "The session's tenant"),
            allowsRawSql: options.allowRawSql === true,
          }
        : undefined;
    this.candidatesFor = runtime.chooser.shardsForIdentity && ((mapper, key) => this.#candidates(mapper, key));
    this.#connections = new Connections(runtime, { isolation: options.isolation, onBegin: this.#greeting() });
    this.#guard = new MapGuard(runtime.topology, this.#connections, (layout) => this.#routerFor(layout));
  }

  #greeting(): ConnectionSettings['onBegin'] {
    const { onBegin } = this.#options;
    if (!onBegin) return undefined;
    return async (shard, run) => {
      const execute = async (statement: unknown) => {
        if (!(statement instanceof Fragment))
          throw new InvalidValueError('The execute() of onBegin takes a sql`...` statement.');
        const query = rawQuery(statement.node, { hierarchies: this.catalog, tenant: this.tenant });
        return rawRecords(await run(shard.prepare(query, 'internal')));
      };
      await onBegin({ shard: shard.id, engine: shard.engine.name, tenant: this.tenant?.value, execute });
    };
  }

  get homeToken(): string {
    const { topology } = this.#runtime;
    return (topology.current?.home ?? topology.defaultHome).id;
  }

  get hasOneShard(): boolean {
    const { topology, chooser } = this.#runtime;
    return topology.shards.size === 1 || (this.tenant !== undefined && !chooser.shardForInstance);
  }

  get latestPlacement(): number {
    return this.#runtime.topology.current?.map.switches ?? 0;
  }

  get failure(): unknown {
    return this.#connections.failure;
  }

  get writeCount(): number {
    return this.#connections.writeCount;
  }

  checkOpen(): void {
    this.#runtime.topology.checkOpen();
  }

  fail(error: unknown): void {
    this.#connections.failure ??= error;
  }

  #routerFor(layout: Layout): Router {
    return new Router(this.#runtime, layout, this.tenant, this.#connections);
  }

  #contextFor(layout: Layout, { signal, options, statement, mayWrite }: Occasion): WriteContext {
    const connections = this.#connections;
    const router = this.#routerFor(layout);
    const isRead = statement?.kind === 'select' || (statement?.kind === 'raw' && !mayWrite);
    const replicas = options?.replica && isRead ? this.#runtime.replicas : undefined;
    return {
      backend: this,
      objects: this.objects,
      pin: new Pin({ router, connections, guard: this.#guard, signal, replicas }),
      router,
      connections,
      ids: this.#runtime.ids,
      tenant: this.tenant,
      allowSharedWrites: this.#options.allowSharedWrites === true,
      signal,
    };
  }

  /** Gives whether any object was given a new token. */
  async #follow(layout: Layout, signal: AbortSignal | undefined): Promise<boolean> {
    const { objects } = this;
    const switches = layout.map.switches ?? 0;
    const states =
      switches === this.placement
        ? objects.unplaced.filter((state) => state.status === 'persistent' && objects.has(state))
        : objects.all();
    const moved = await findMoved(this.#contextFor(layout, { signal }).pin, states, objects, this.concurrency);
    followMoves(objects, moved);
    objects.unplaced = [];
    this.placement = switches;
    return moved.size > 0;
  }

  /** Brings the transaction and the objects up to a map. Most of the time there is nothing to do. */
  #catchUp(layout: Layout, { signal, purpose }: Occasion): Promise<void> | undefined {
    const switches = layout.map.switches ?? 0;
    if (switches === 0 && this.objects.unplaced.length > 0) this.objects.unplaced = [];
    const mustFollow = switches > this.placement || this.objects.unplaced.length > 0;
    if (!mustFollow && !this.#connections.footprint.isOlderThan(layout)) return undefined;
    return (async () => {
      await this.#guard.checkFootprint(layout);
      if (!mustFollow) return;
      this.#following ??= this.#follow(layout, signal).finally(() => {
        this.#following = undefined;
      });
      const isAddressed = purpose === 'relationship' || purpose === 'columns' || purpose === 'cascade';
      if ((await this.#following) && isAddressed) throw objectsMoved();
    })();
  }

  async #underMap<T>(occasion: Occasion, work: (context: WriteContext) => Promise<T>): Promise<T> {
    const { topology } = this.#runtime;
    for (;;) {
      const layout = topology.current ?? (await topology.load());
      const writesBefore = this.writeCount;
      try {
        topology.checkOpen();
        const catchingUp = this.#catchUp(layout, occasion);
        if (catchingUp) await catchingUp;
        return await work(this.#contextFor(layout, occasion));
      } catch (error) {
        // One shard may have written before another failed, so nothing can be committed any more.
        if (this.writeCount > writesBefore && occasion.purpose !== undefined) this.fail(error);
        if (this.failure || this.writeCount > writesBefore || !(await isOutdated(topology, layout, error))) throw error;
      }
    }
  }

  followMoves(signal: AbortSignal | undefined): Promise<void> | undefined {
    const isCurrent = this.latestPlacement === this.placement && this.objects.unplaced.length === 0;
    return isCurrent ? undefined : this.#underMap({ signal }, async () => undefined);
  }

  locate(key: unknown): Promise<string> {
    return this.#underMap({}, async ({ router }) => {
      const { layout } = router;
      const owner = await router.ownerOf(key, 'the shard key');
      // The home shard hears of every move too.
      if (layout.isMovable)
        await this.#guard
          .checkCurrent(router, [owner])
          ?.catch((error) =>
            error instanceof ShardUnavailableError
              ? this.#guard.checkCurrent(router, [layout.home])
              : Promise.reject(error),
          );
      return owner.id;
    });
  }

  #candidates(mapper: Mapper, key: Row): Promise<readonly string[] | undefined> {
    const primaryKey =
      key.length === 1 ? key[0] : Object.fromEntries(mapper.primaryKey.map((field, i) => [field.key, key[i]]));
    return this.#underMap({}, async ({ router }) => {
      const entity = this.catalog.typeOf(mapper) as unknown as AnyEntity;
      const ids = await router.chooser.shardsForIdentity?.(entity, primaryKey, router.context(false));
      const shards = router.setOf(ids, 'shardsForIdentity() of the chooser');
      return shards && Array.from(shards, (shard) => shard.id);
    });
  }

  shardOf(state: ObjectState): Promise<string | undefined> {
    const { shardKey } = state.mapper;
    return this.#underMap({}, async ({ router, pin }) => {
      if (state.isNew || state.isGone) {
        const key = shardKey && router.trustsKeys ? state.values[shardKey.index] : undefined;
        return key === undefined ? undefined : (await router.shardsOfKeys([key]))[0]?.id;
      }
      if (!state.mapper.isSharded || !router.layout.isMovable) return state.token;
      await this.#guard.checkCurrent(
        router,
        router.layout.current.filter(({ id }) => id === state.token),
      );
      const moved = (await findMoved(pin, [state], this.objects, this.concurrency)).get(state);
      return moved === undefined ? state.token : moved?.id;
    });
  }

  async isOtherTenants(mapper: Mapper, key: Row): Promise<boolean> {
    const { tenant } = this;
    const query = tenant && foreignRowQuery(mapper.root.table, key, tenant);
    if (!query) return false;
    return this.#underMap({}, async ({ router, pin }) => {
      const [shard] = await router.shardsOfKeys([tenant.value]);
      return shard !== undefined && (await pin.read(shard, query)).rows.length > 0;
    });
  }

  async execute(request: Request): Promise<Result> {
    const run = () => this.#underMap(request, (context) => new Execution(this.#runtime, context, request).run());
    const result = await run();
    return Array.isArray(result.parts.data) ? result : restartable(result, run);
  }

  explain(request: Request): Promise<Explanation> {
    return this.#underMap({}, (context) =>
      new Execution(this.#runtime, { ...context, objects: new IdentityMap() }, request).explain(),
    );
  }

  place(writes: PendingWrites, signal: AbortSignal | undefined): Promise<LinksFor> {
    return this.#underMap({ signal }, async (context) => {
      await locateWrites(context, writes);
      return beginWrites(context, writes);
    });
  }

  commit(): Promise<void> {
    return this.#connections.commit(this.#guard);
  }

  rollback(): Promise<void> {
    return this.#connections.rollback();
  }

  close(): Promise<void> {
    return this.#connections.close();
  }

  async beginSavepoint(): Promise<void> {
    this.#connections.beginSavepoint();
  }

  endSavepoint(keep: boolean): Promise<void> {
    return this.#connections.endSavepoint(keep);
  }
}

/** A stream that starts over under a new map, for as long as it has given no rows. */
function restartable(first: Result, again: () => Promise<Result>): Result {
  const placement = { ...first.parts.placement };
  async function* batches(): AsyncGenerator<Row[]> {
    for (let result = first, hasYielded = false; ; result = await again()) {
      placement.version = result.parts.placement.version;
      try {
        for await (const rows of result.parts.data as AsyncIterable<Row[]>) {
          hasYielded = true;
          yield rows;
        }
        return;
      } catch (error) {
        if (hasYielded || !isMapChange(error)) throw error;
      }
    }
  }
  return new Result({ ...first.parts, placement, data: batches() });
}
