import { InvalidStatementError } from '../lib/errors.js';
import { lastingOptions } from '../lib/query/options.js';
import { resolveRaw } from '../lib/query/resolve/derived.js';
import { contextOf, resolveSelect, type Setting } from '../lib/query/resolve/select.js';
import { resolveChange } from '../lib/query/resolve/writes.js';
import { NO_ROWS, type Shape } from '../lib/query/shape.js';
import type { RawSpec, SelectSpec, WriteSpec } from '../lib/query/spec.js';
import { checkRawSql } from '../lib/query/tenancy.js';
import type { Request } from '../lib/session/backend.js';
import type { Explanation } from '../lib/session/explanation.js';
import { Result, type ResultParts } from '../lib/session/result.js';
import type { Query } from '../lib/sql/tree.js';
import { Access } from './access.js';
import type { Batches } from './operators/operator.js';
import { onEach } from './pin.js';
import { explanationOf } from './planner/describe.js';
import { rawShape } from './raw-sql.js';
import { Reads } from './reads.js';
import { namedShard, type Restriction, restrictionOf } from './restriction.js';
import { inventoryOf } from './routing/constraints.js';
import type { Runtime } from './runtime.js';
import { shardFor } from './templates/routing.js';
import { BulkChange } from './writes/change.js';
import type { WriteContext } from './writes/context.js';
import { BulkInsert } from './writes/insert.js';

export function rawQuery(fragment: RawSpec['fragment'], setting: Setting): Query {
  return { kind: 'raw', fragment: resolveRaw(fragment, contextOf(setting, [])), columns: [] };
}

/** One try at a statement, under one version of the map. */
export class Execution {
  readonly #runtime: Runtime;
  readonly #context: WriteContext;
  readonly #request: Request;
  readonly #setting: Setting;

  constructor(runtime: Runtime, context: WriteContext, request: Request) {
    this.#runtime = runtime;
    this.#context = context;
    this.#request = request;
    this.#setting = { hierarchies: runtime.catalog, tenant: context.tenant, purpose: request.purpose };
  }

  run(): Promise<Result> {
    const { statement, purpose } = this.#request;
    if (statement.spec.kind === 'select') return this.#fromTemplate(statement.spec) ?? this.#read(statement.spec);
    if (statement.spec.kind === 'raw') return this.#read(statement.spec);
    if (purpose === 'stream') throw new InvalidStatementError('stream() takes a select. Run a write with execute().');
    return this.#write(statement.spec);
  }

  /** A plain select for one shard skips resolving, routing and compiling when one of its form has been seen. */
  #fromTemplate(spec: SelectSpec): Promise<Result> | undefined {
    const { templates, topology } = this.#runtime;
    const { pin, router } = this.#context;
    const found = this.#request.purpose === 'stream' ? undefined : templates.find(spec, this.#setting);
    const shard = found && shardFor(found.template, found.values, this.#request, router);
    if (!shard || !pin.takesPrepared(shard) || !topology.hasPassed(shard)) return undefined;
    const { template, values } = found;
    const isBare = !this.#request.isHooked && !template.shape.repeatsRows;
    const prepared = template.fill(shard, values, spec, this.#setting, isBare);
    return (
      prepared &&
      pin
        .readPrepared(shard, prepared)
        .then(({ rows }) => this.#result({ shape: template.shape, data: rows, token: shard.id, isBare }))
    );
  }

  async #reads(fallback?: Restriction): Promise<Reads> {
    const { plans, maxMergeRows, concurrency } = this.#runtime;
    const { pin, router } = this.#context;
    const own = await restrictionOf(this.#request, router);
    return new Reads(new Access(pin, own.shards ? own : (fallback ?? own), concurrency), plans, maxMergeRows);
  }

  #result(parts: Pick<ResultParts, 'shape' | 'data'> & Partial<ResultParts>): Result {
    const { router, tenant } = this.#context;
    const { options } = this.#request.statement.spec;
    return new Result({
      shape: parts.shape,
      data: parts.data,
      token: parts.token,
      isBare: parts.isBare,
      rowCount: parts.rowCount,
      shards: parts.shards,
      refreshes: parts.refreshes,
      deleted: parts.deleted,
      homeToken: router.layout.home.id,
      cluster: this.#runtime,
      tenant,
      lasting: options.length > 0 ? lastingOptions(options) : undefined,
      placement: { version: router.layout.map.switches ?? 0 },
    });
  }

  #resolve(spec: SelectSpec | RawSpec): { query: Query; shape: Shape | undefined; isRaw: boolean; locks: boolean } {
    const { query, shape } =
      spec.kind === 'raw'
        ? { query: rawQuery(spec.fragment, { ...this.#setting, purpose: 'query' }), shape: undefined }
        : resolveSelect(spec, this.#setting);
    const { hasRawSql, locks } = inventoryOf(query);
    if (hasRawSql) checkRawSql(this.#context.tenant);
    return { query, shape, isRaw: hasRawSql, locks };
  }

  async #read(spec: SelectSpec | RawSpec): Promise<Result> {
    const { query, shape, isRaw, locks } = this.#resolve(spec);
    // Raw SQL for entities that are not sharded has one place to go.
    const isAtHome = isRaw && shape?.items.every((item) => typeof item !== 'number' && !item.mapper.isSharded);
    const reads = await this.#reads(
      isAtHome
        ? { shards: new Set([this.#context.router.layout.home]), reason: 'its entities are on the home shard' }
        : undefined,
    );
    if (query.kind === 'raw' || !shape) return this.#raw(query, shape, reads);
    if (isRaw) await this.#awaitRounds(query, reads);
    if (this.#request.purpose === 'stream')
      return this.#result({ shape, data: reads.stream(query) as Batches, refreshes: locks });
    const { rows, token } = await reads.all(query);
    return this.#result({ shape, data: rows, token, refreshes: locks });
  }

  /** No filter can hide a move's rows from raw SQL. */
  async #awaitRounds(query: Query, reads: Reads): Promise<void> {
    const { pin, router } = this.#context;
    if (router.layout.moving) await pin.awaitRound((await reads.access.whole(query))?.shards ?? []);
  }

  async #raw(query: Query, shape: Shape | undefined, reads: Reads): Promise<Result> {
    const { mayWrite, signal, effects } = this.#request;
    const { pin, connections } = this.#context;
    const [shard] = (await reads.access.whole(query))?.shards ?? [];
    // Inside a transaction nothing stops raw SQL in a read from writing.
    const canWrite = mayWrite || connections.transactionOn(shard)?.isWritable;
    if (canWrite) await pin.admit(onEach([shard], pin.reachOf(undefined)));
    else await pin.awaitRound([shard]);
    const result = await (mayWrite
      ? connections.run(shard, shard.prepare(query), true, signal)
      : pin.read(shard, query));
    if (canWrite) connections.transactionOn(shard)?.written.add(shard);
    effects.unknown ||= mayWrite;
    const shards = mayWrite ? [{ shard: shard.id, rowCount: result.rowCount, sync: 'none' as const }] : [];
    return this.#result({
      shape: shape ?? rawShape(result),
      data: result.rows,
      token: shard.id,
      rowCount: result.rowCount,
      shards,
    });
  }

  async #write(spec: WriteSpec): Promise<Result> {
    const { options, effects } = this.#request;
    const { synchronize = 'auto' } = options;
    const named = namedShard(this.#request);
    if (spec.kind === 'insert') {
      const insert = new BulkInsert(this.#context, await this.#reads(), spec, this.#setting);
      const { rows, rowCount, shards } = await insert.run(named, synchronize, effects);
      return this.#result({ shape: insert.returning?.shape ?? NO_ROWS, data: rows, rowCount, shards, refreshes: true });
    }
    const change = resolveChange(spec, this.#setting);
    const { rows, rowCount, shards } = await new BulkChange(this.#context, await this.#reads(), change, named).run(
      synchronize,
      effects,
    );
    const deleted = change.kind === 'delete' ? effects.deleted : undefined;
    return this.#result({
      shape: change.returning?.shape ?? NO_ROWS,
      data: rows,
      rowCount,
      shards,
      deleted,
      refreshes: !deleted,
    });
  }

  async explain(): Promise<Explanation> {
    const { spec } = this.#request.statement;
    if (spec.kind === 'insert')
      throw new InvalidStatementError(
        'An insert has no plan: each row goes to its own shard. Use cluster.locate(key) and toSql().',
      );
    const reads = await this.#reads();
    const plan =
      spec.kind === 'select' || spec.kind === 'raw'
        ? await reads.describe(this.#resolve(spec).query)
        : await new BulkChange(
            this.#context,
            reads,
            resolveChange(spec, this.#setting),
            namedShard(this.#request),
          ).describe();
    return explanationOf(plan, this.#context.router.layout.ids);
  }
}
