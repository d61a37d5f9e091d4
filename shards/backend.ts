import { InvalidStatementError, InvalidValueError } from '../lib/errors.js';
import type { Catalog } from '../lib/mapping/catalog.js';
import type { AnyEntity } from '../lib/mapping/entity-types.js';
import type { Mapper } from '../lib/mapping/mapper.js';
import type { ObjectState } from '../lib/objects/state.js';
import { lastingOptions, shardOf } from '../lib/query/options.js';
import { resolveRaw } from '../lib/query/resolve/derived.js';
import { contextOf, resolveSelect, type Setting } from '../lib/query/resolve/select.js';
import { resolveChange } from '../lib/query/resolve/writes.js';
import { NO_ROWS, type Shape } from '../lib/query/shape.js';
import type { RawSpec, SelectSpec, WriteSpec } from '../lib/query/spec.js';
import { checkRawSql, foreignRowQuery, type Tenant } from '../lib/query/tenancy.js';
import type { Backend, LinksFor, PendingWrites, Request } from '../lib/session/backend.js';
import type { Explanation } from '../lib/session/explanation.js';
import { IdentityMap } from '../lib/session/identity-map.js';
import { Result, type ResultParts } from '../lib/session/result.js';
import { Fragment } from '../lib/sql/fragment.js';
import { shardKeyColumn } from '../lib/sql/table.js';
import type { Query } from '../lib/sql/tree.js';
import { accept } from '../lib/values/accept.js';
import { copyValue } from '../lib/values/copy.js';
import type { Row } from '../lib/values/types.js';
import { Access, type Restriction } from './access.js';
import type { StatementState } from './choosers/chooser.js';
import { Connections } from './commit/connections.js';
import { explanationOf } from './planner/describe.js';
import { rawRecords, rawShape } from './raw-sql.js';
import { Reads } from './reads.js';
import { inventoryOf } from './routing/constraints.js';
import { intersect, Router } from './routing/router.js';
import type { Runtime } from './runtime.js';
import type { SessionOptions } from './session-options.js';
import { BulkChange } from './writes/change.js';
import type { WriteContext } from './writes/context.js';
import { BulkInsert } from './writes/insert.js';
import { beginWrites, locateWrites } from './writes/placement.js';

const UNRESTRICTED: Restriction = { shards: undefined, reason: '' };

/** The tenant in the form that its shard-key columns hold, which is the form that a chooser sees for their values. */
function tenantOf({ catalog }: Runtime, given: unknown): Tenant {
  const columns = catalog.tables.flatMap((table) => shardKeyColumn(table) ?? []);
  let failure: unknown;
  for (const { type, subject } of columns) {
    try {
      return { value: copyValue(accept(type, given, `The session's tenant, as ${subject},`)) };
    } catch (error) {
      failure ??= error;
    }
  }
  if (failure) throw failure;
  return { value: given };
}

/** Sharding, as the last hook of one session's chain: it routes, plans, and keeps the session's transactions. */
export class ShardedBackend implements Backend {
  readonly catalog: Catalog;
  readonly tenant: Tenant | undefined;
  readonly identity: Runtime;
  readonly concurrency: number;
  readonly candidatesFor: Backend['candidatesFor'];
  readonly #runtime: Runtime;
  readonly #options: SessionOptions;
  readonly #connections: Connections;

  constructor(runtime: Runtime, options: SessionOptions) {
    const { topology, commit, recovery, maxMergeRows, busy, chooser } = runtime;
    this.#runtime = runtime;
    this.#options = options;
    this.identity = runtime;
    this.catalog = runtime.catalog;
    this.concurrency = runtime.concurrency;
    this.tenant =
      'tenant' in options
        ? { ...tenantOf(runtime, options.tenant), allowsRawSql: options.allowRawSql === true }
        : undefined;
    this.candidatesFor = chooser.shardsForIdentity && ((mapper, key) => this.#candidates(mapper, key));
    const { onBegin } = options;
    this.#connections = new Connections({
      topology,
      commit,
      recovery,

      maxMergeRows,
      busy,
      isolation: options.isolation,
      onBegin:
        onBegin &&
        (async (shard, run) => {
          const execute = async (statement: unknown) => {
            if (!(statement instanceof Fragment))
              throw new InvalidValueError('The execute() of onBegin takes a sql`...` statement.');
            return rawRecords(await run(shard.prepare(this.#rawQuery(statement.node), 'internal')));
          };
          await onBegin({ shard: shard.id, engine: shard.engine.name, tenant: this.tenant?.value, execute });
        }),
    });
  }

  get homeToken(): string {
    const { topology } = this.#runtime;
    return (topology.current?.home ?? topology.defaultHome).id;
  }

  get hasOneShard(): boolean {
    const { topology, chooser } = this.#runtime;
    return topology.shards.size === 1 || (this.tenant !== undefined && !chooser.shardForInstance);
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

  async #router(): Promise<Router> {
    return new Router(this.#runtime, await this.#runtime.topology.load(), this.tenant, this.#connections);
  }

  async #candidates(mapper: Mapper, key: Row): Promise<readonly string[] | undefined> {
    const router = await this.#router();
    const primaryKey =
      key.length === 1 ? key[0] : Object.fromEntries(mapper.primaryKey.map((field, i) => [field.key, key[i]]));
    const ids = await router.chooser.shardsForIdentity?.(
      this.catalog.typeOf(mapper) as unknown as AnyEntity,
      primaryKey,
      router.context(false),
    );
    const shards = router.setOf(ids, 'shardsForIdentity() of the chooser');
    return shards && Array.from(shards, (shard) => shard.id);
  }

  async shardOf({ mapper: { shardKey }, values }: ObjectState): Promise<string | undefined> {
    const router = await this.#router();
    const key = shardKey && router.trustsKeys ? values[shardKey.index] : undefined;
    return key === undefined ? undefined : (await router.shardsOfKeys([key]))[0]?.id;
  }

  async isOtherTenants(mapper: Mapper, key: Row): Promise<boolean> {
    const { tenant } = this;
    const query = tenant && foreignRowQuery(mapper.root.table, key, tenant);
    const [shard] = query ? await (await this.#router()).shardsOfKeys([tenant.value]) : [];
    return query && shard ? (await this.#connections.read(shard, query, undefined)).rows.length > 0 : false;
  }

  /** The shard that the user named, in the call or on the statement. */
  #namedShard({ statement, options }: Request): string | undefined {
    return options.shard ?? shardOf(statement.spec.options);
  }

  async #restriction(request: Request, router: Router): Promise<Restriction> {
    const { statement, options, purpose, candidates } = request;
    const { tenant } = this;
    let restriction = UNRESTRICTED;
    const narrow = (shards: Restriction['shards'], reason: string) => {
      if (shards) restriction = { shards: intersect(restriction.shards, shards), reason };
    };
    if (tenant && router.trustsKeys)
      narrow(await router.resolve({ kind: 'keys', keys: [tenant.value] }), "the tenant's shard");
    for (const named of [shardOf(statement.spec.options), options.shard])
      if (named !== undefined) narrow(new Set([router.member(named, 'The statement')]), 'the shard was named');
    if (candidates) narrow(router.setOf(candidates, 'The chooser'), "the chooser's shardsForIdentity");
    else if (
      router.chooser.shardsForStatement &&
      this.#namedShard(request) === undefined &&
      statement.kind !== 'insert'
    ) {
      const state: StatementState = {
        statement,
        kind: statement.kind,
        options,
        tenant: tenant?.value,
        isRelationshipLoad: purpose === 'relationship' || purpose === 'cascade',
        isColumnLoad: purpose === 'columns',
      };
      narrow(
        router.setOf(
          await router.chooser.shardsForStatement(state, router.context(false)),
          'shardsForStatement() of the chooser',
        ),
        "the chooser's shardsForStatement",
      );
    }
    return restriction;
  }

  async #reads(request: Request, router: Router, fallback?: Restriction): Promise<Reads> {
    const { plans, maxMergeRows, concurrency } = this.#runtime;
    const own = await this.#restriction(request, router);
    const restriction = own.shards ? own : (fallback ?? own);
    return new Reads(
      new Access({ router, restriction, connections: this.#connections, signal: request.signal, concurrency }),
      plans,
      maxMergeRows,
    );
  }

  #setting({ purpose }: Pick<Request, 'purpose'>): Setting {
    return { hierarchies: this.catalog, tenant: this.tenant, purpose };
  }

  #rawQuery(fragment: RawSpec['fragment']): Query {
    return {
      kind: 'raw',
      fragment: resolveRaw(fragment, contextOf(this.#setting({ purpose: 'query' }), [])),
      columns: [],
    };
  }

  #writeContext(router: Router, objects: IdentityMap, signal: AbortSignal | undefined): WriteContext {
    const allowSharedWrites = this.#options.allowSharedWrites === true;
    return {
      backend: this,
      objects,
      router,
      connections: this.#connections,
      ids: this.#runtime.ids,
      tenant: this.tenant,
      allowSharedWrites,
      signal,
    };
  }

  #result({ statement }: Request, parts: Pick<ResultParts, 'shape' | 'data'> & Partial<ResultParts>): Result {
    return new Result({
      homeToken: this.homeToken,
      cluster: this.identity,
      tenant: this.tenant,
      lasting: lastingOptions(statement.spec.options),
      ...parts,
    });
  }

  async execute(request: Request, objects: IdentityMap): Promise<Result> {
    const { spec } = request.statement;
    if (spec.kind === 'select' || spec.kind === 'raw') return this.#read(request, spec);
    if (request.purpose === 'stream')
      throw new InvalidStatementError('stream() takes a select. Run a write with execute().');
    const before = this.writeCount;
    try {
      return await this.#write(request, spec, objects);
    } catch (error) {
      // One shard may have written before another failed, so nothing can be committed any more.
      if (this.writeCount > before) this.fail(error);
      throw error;
    }
  }

  #resolve(
    request: Request,
    spec: SelectSpec | RawSpec,
  ): { query: Query; shape: Shape | undefined; isRaw: boolean; locks: boolean } {
    const { query, shape } =
      spec.kind === 'raw'
        ? { query: this.#rawQuery(spec.fragment), shape: undefined }
        : resolveSelect(spec, this.#setting(request));
    const { hasRawSql, locks } = inventoryOf(query);
    if (hasRawSql) checkRawSql(this.tenant);
    return { query, shape, isRaw: hasRawSql, locks };
  }

  async #read(request: Request, spec: SelectSpec | RawSpec): Promise<Result> {
    const { query, shape, isRaw, locks } = this.#resolve(request, spec);
    const router = await this.#router();
    // Raw SQL for entities that are not sharded has one place to go.
    const isAtHome = isRaw && shape?.items.every((item) => typeof item !== 'number' && !item.mapper.isSharded);
    const reads = await this.#reads(
      request,
      router,
      isAtHome ? { shards: new Set([router.layout.home]), reason: 'its entities are on the home shard' } : undefined,
    );
    if (query.kind === 'raw' || !shape) return this.#raw(request, query, shape, reads);
    if (request.purpose === 'stream')
      return this.#result(request, { shape, data: reads.stream(query), refreshes: locks });
    const { rows, token } = await reads.all(query);
    return this.#result(request, { shape, data: rows, token, refreshes: locks });
  }

  async #raw(request: Request, query: Query, shape: Shape | undefined, reads: Reads): Promise<Result> {
    const { mayWrite, signal, effects } = request;
    const [shard] = (await reads.access.whole(query))?.shards ?? [];
    const connections = this.#connections;
    await connections.verifyAll([shard]);
    const result = await (mayWrite
      ? connections.run(shard, shard.prepare(query), true, signal)
      : connections.read(shard, query, signal));
    // Inside a transaction nothing stops raw SQL in a read from writing.
    const own = connections.transactionOn(shard);
    if (own?.isWritable) own.written.add(shard);
    effects.unknown ||= mayWrite;
    const shards = mayWrite ? [{ shard: shard.id, rowCount: result.rowCount, sync: 'none' as const }] : [];
    return this.#result(request, {
      shape: shape ?? rawShape(result),
      data: result.rows,
      token: shard.id,
      rowCount: result.rowCount,
      shards,
    });
  }

  async #write(request: Request, spec: WriteSpec, objects: IdentityMap): Promise<Result> {
    const {
      options: { synchronize = 'auto' },
      effects,
      signal,
    } = request;
    const setting = this.#setting(request);
    const change = spec.kind === 'insert' ? undefined : resolveChange(spec, setting);
    const router = await this.#router();
    const context = this.#writeContext(router, objects, signal);
    const reads = await this.#reads(request, router);
    const named = this.#namedShard(request);
    if (spec.kind === 'insert' || !change) {
      const insert = new BulkInsert(context, reads, spec as WriteSpec & { kind: 'insert' }, setting);
      const { rows, rowCount, shards } = await insert.run(named, synchronize, effects);
      return this.#result(request, {
        shape: insert.returning?.shape ?? NO_ROWS,
        data: rows,
        rowCount,
        shards,
        refreshes: true,
      });
    }
    const { rows, rowCount, shards } = await new BulkChange(context, reads, change, named).run(synchronize, effects);
    const deleted = change.kind === 'delete' ? effects.deleted : undefined;
    return this.#result(request, {
      shape: change.returning?.shape ?? NO_ROWS,
      data: rows,
      rowCount,
      shards,
      deleted,
      refreshes: !deleted,
    });
  }

  async explain(request: Request): Promise<Explanation> {
    const { spec } = request.statement;
    if (spec.kind === 'insert')
      throw new InvalidStatementError(
        'An insert has no plan: each row goes to its own shard. Use cluster.locate(key) and toSql().',
      );
    const router = await this.#router();
    const reads = await this.#reads(request, router);
    if (spec.kind === 'select' || spec.kind === 'raw')
      return explanationOf(await reads.describe(this.#resolve(request, spec).query), router.layout.ids);
    const context = this.#writeContext(router, new IdentityMap(), undefined);
    return explanationOf(
      await new BulkChange(
        context,
        reads,
        resolveChange(spec, this.#setting(request)),
        this.#namedShard(request),
      ).describe(),
      router.layout.ids,
    );
  }

  async place(writes: PendingWrites, objects: IdentityMap, signal: AbortSignal | undefined): Promise<LinksFor> {
    const context = this.#writeContext(await this.#router(), objects, signal);
    await locateWrites(context, writes);
    return beginWrites(context, writes);
  }

  commit(): Promise<void> {
    return this.#connections.commit();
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
