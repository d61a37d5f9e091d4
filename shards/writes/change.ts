import { fanOut } from '../../lib/fan-out.js';
import type { ResolvedChange, ResolvedReturning } from '../../lib/query/resolve/writes.js';
import type { Synchronize } from '../../lib/session/backend.js';
import type { Effects } from '../../lib/session/effects.js';
import type { PlanNode } from '../../lib/session/explanation.js';
import { loadedAt } from '../../lib/session/on-delete.js';
import type { ShardReport } from '../../lib/session/result.js';
import { allOf, negate, numbered, selectNode, shardId, TRUE } from '../../lib/sql/nodes.js';
import { subqueriesIn } from '../../lib/sql/subqueries.js';
import type { Expr, SelectNode } from '../../lib/sql/tree.js';
import { rewrite } from '../../lib/sql/walk.js';
import { groupBy } from '../../lib/support.js';
import type { Row } from '../../lib/values/types.js';
import { checkEvaluatable } from '../../strategies/evaluate.js';
import { type Outcome, setFields, writeNode } from '../../strategies/job.js';
import { matchingRows } from '../../strategies/preselect.js';
import { hasFragment } from '../../strategies/requirements.js';
import { prepareWrite } from '../../strategies/synchronize.js';
import { Reach } from '../moves/reach.js';
import { hasKeyAmong } from '../moves/row-filters.js';
import { checkHeld } from '../operators/operator.js';
import { runFeeds } from '../operators/subqueries.js';
import { onEach } from '../pin.js';
import { bind } from '../planner/parameters.js';
import { QueryPlanner } from '../planner/planner.js';
import { refusal } from '../planner/stage.js';
import type { Reads } from '../reads.js';
import { inventoryOf } from '../routing/constraints.js';
import { splitLists } from '../routing/split-lists.js';
import type { Shard } from '../shard.js';
import { changedShardKey, checkSharedWrite, sharedShards, type WriteContext } from './context.js';
import { linkChecks } from './link-checks.js';

export interface Written {
  readonly rowCount: number;
  readonly rows: Row[];
  readonly shards: readonly ShardReport[];
}

/** Adds up what the shards did. The copies of a replicated entity count once. */
export function summarize(
  outcomes: readonly (Outcome & { readonly shard: Shard })[],
  context: WriteContext,
  isReplicated: boolean,
): Written {
  const { members } = context.router.layout;
  const ordered = outcomes.toSorted((a, b) => members.indexOf(a.shard) - members.indexOf(b.shard));
  const counted = isReplicated ? outcomes.slice(0, 1) : ordered;
  return {
    rowCount: counted.reduce((sum, { rowCount }) => sum + rowCount, 0),
    rows: counted.flatMap(({ rows }) => rows),
    shards: ordered.map(({ shard, rowCount, sync }) => ({ shard: shard.id, rowCount, sync })),
  };
}

/** Each shard computes `returning` for its own rows. */
export function checkReturning(returning: ResolvedReturning | undefined, reads: Reads): void {
  const exprs = returning?.select.columns.map(({ expr }) => expr) ?? [];
  if (!returning || subqueriesIn(exprs).length === 0 || reads.access.hasOneShard) return;
  const spreads = new QueryPlanner(reads.plans.settings, 0).spreadsOf(returning.select);
  if (!spreads.withValues(spreads.ofRows(returning.select), exprs))
    throw refusal('has a subquery in returning() that reads other shards', 'Select that after the write');
}

function mapExprs(change: ResolvedChange, map: (expr: Expr) => Expr): ResolvedChange {
  return {
    ...change,
    where: change.where && map(change.where),
    set: change.set.map(({ field, value }) => ({ field, value: map(value) })),
  };
}

/** A bulk update or delete, from its checks to the report of each shard. */
export class BulkChange {
  readonly #context: WriteContext;
  readonly #reads: Reads;
  readonly #namedShard: string | undefined;
  #change: ResolvedChange;

  constructor(context: WriteContext, reads: Reads, change: ResolvedChange, namedShard: string | undefined) {
    this.#context = context;
    this.#reads = reads;
    this.#change = change;
    this.#namedShard = namedShard;
    const { mapper, set } = change;
    checkSharedWrite(context, mapper);
    if (mapper.shardKey && set.some(({ field }) => field === mapper.shardKey))
      throw changedShardKey(context, `Setting ${mapper.shardKey.subject}`);
  }

  /** The write's own rows and values, as a select. */
  get #probe(): SelectNode {
    const { from, where, guard, set, target } = this.#change;
    return selectNode({
      columns: numbered([shardId(target.source), ...set.map(({ value }) => value)]),
      from,
      where: allOf([where, guard]),
    });
  }

  async #shards(): Promise<{ shards: readonly Shard[]; reason: string }> {
    const { mapper, from, where, guard, target } = this.#change;
    if (!mapper.isSharded)
      return {
        shards: sharedShards(this.#context, mapper, this.#namedShard),
        reason: mapper.isReplicated ? 'every shard has a copy' : 'the table is on the home shard',
      };
    return this.#reads.access.shardsOf(
      selectNode({ columns: numbered([shardId(target.source)]), from, where: allOf([where, guard]) }),
      undefined,
      target,
    );
  }

  /** Whether each shard that is written to has all the rows that the statement reads for its own. */
  async #isSelfContained(): Promise<boolean> {
    const { mapper, where, set } = this.#change;
    const { router } = this.#context;
    const probe = this.#probe;
    const isCopied = mapper.isReplicated && router.layout.members.length > 1;
    // Raw SQL may give each copy another value.
    if (isCopied && [where, ...set.map(({ value }) => value)].some(hasFragment)) return false;
    if (subqueriesIn([where, ...probe.columns.map(({ expr }) => expr)]).length === 0) return true;
    const spreads = new QueryPlanner(this.#reads.plans.settings, 0).spreadsOf(probe);
    const spread = spreads.withValues(
      spreads.ofRows(probe),
      probe.columns.map(({ expr }) => expr),
    );
    if (isCopied) return spread?.kind === 'everywhere';
    return spread !== undefined || (await this.#reads.access.whole(probe)) !== undefined;
  }

  #feeds(): { feeds: ReturnType<QueryPlanner['takeFeeds']>['feeds']; change: ResolvedChange } {
    const change = this.#change;
    const { from, where, set, mapper } = change;
    const query = selectNode({ columns: numbered(set.map(({ value }) => value)), from, where });
    const { select, feeds } = new QueryPlanner(this.#reads.plans.settings, 0).takeFeeds(query, mapper.isReplicated);
    return {
      feeds,
      change: {
        ...change,
        where: select.where,
        set: set.map(({ field }, i) => ({ field, value: select.columns[i].expr })),
      },
    };
  }

  /** The rows to write with their new values, and last their shard, worked out by the planner. */
  get #choosing(): SelectNode {
    const select = matchingRows(this.#change);
    return {
      ...select,
      columns: numbered([...select.columns.map(({ expr }) => expr), shardId(this.#change.target.source)]),
    };
  }

  async #check(shards: readonly Shard[], isSelfContained: boolean): Promise<void> {
    const { pin, tenant, backend } = this.#context;
    for (const { query, failure } of linkChecks(this.#context, this.#change)) {
      const isLocal =
        isSelfContained && !(tenant && !this.#change.mapper.isSharded) && (!tenant || this.#context.router.trustsKeys);
      const results = isLocal
        ? await fanOut(shards, backend.concurrency, (shard) => pin.read(shard, query))
        : [await this.#reads.all(query)];
      for (const row of results.flatMap(({ rows }) => rows)) {
        const error = await failure(row);
        if (error) throw error;
      }
    }
  }

  /** A write that names no keys need not wait for a move if it matches none of the moving rows, which cannot change. */
  async #admit(shards: readonly Shard[], isSelfContained: boolean): Promise<void> {
    const { pin, router } = this.#context;
    const { mapper, target, from, where, guard } = this.#change;
    const reach = mapper.isSharded ? pin.reachOf(this.#probe) : new Reach();
    reach.isReplicated = mapper.isReplicated;
    const probe = async (shard: Shard) => {
      const { moving } = router.layout;
      if (!moving?.isFrozen) return true;
      if (moving.round.phase === 'freezing' || !isSelfContained || hasFragment(where)) return false;
      const matching = selectNode({
        columns: numbered([TRUE]),
        from,
        where: allOf([where, guard, hasKeyAmong(target, moving.listFor)]),
        limit: 1,
      });
      return (await pin.read(shard, matching)).rows.length === 0;
    };
    await pin.admit(onEach(shards, reach), probe);
  }

  /** A process with an older map may yet commit a moving row that matches. */
  #sparesFrozen(shard: Shard): Expr | undefined {
    const { moving } = this.#context.router.layout;
    const isAtRisk =
      moving?.isFrozen && moving.involves(shard.id) && moving.hiddenOn !== shard.id && this.#change.mapper.isSharded;
    return isAtRisk ? negate(hasKeyAmong(this.#change.target, moving.listFor)) : undefined;
  }

  async run(synchronize: Synchronize, effects: Effects): Promise<Written> {
    const context = this.#context;
    const { backend, objects, connections, signal, router, pin } = context;
    if (synchronize === 'evaluate') checkEvaluatable(this.#change);
    let isSelfContained = await this.#isSelfContained();
    if (!isSelfContained) {
      const { feeds, change } = this.#feeds();
      const { values } = await runFeeds(feeds, this.#reads.run([], false));
      this.#change = mapExprs(change, (expr) => bind(expr, values));
      isSelfContained = await this.#isSelfContained();
    }
    const change = this.#change;
    const { mapper } = change;
    checkReturning(change.returning, this.#reads);
    const { shards } = await this.#shards();
    await this.#admit(shards, isSelfContained);
    const chosen = isSelfContained ? undefined : await this.#choose();
    const split =
      shards.length > 1 && change.where
        ? await splitLists(change.where, inventoryOf(this.#probe).sharded, router)
        : undefined;

    const writes = shards.map((shard, i) => {
      const site = { backend, objects, effects, link: pin.link(shard) };
      const where = split && change.where ? rewrite(change.where, { expr: split(shard) }) : change.where;
      const own = { ...change, where, guard: allOf([change.guard, this.#sparesFrozen(shard)]) };
      const rows = chosen && (mapper.isSharded ? (chosen.get(shard.id) ?? []) : [...chosen.values()].flat());
      const returns = change.returning !== undefined && (mapper.isSharded || i === 0);
      const write = prepareWrite(
        { ...site, change: own, loaded: synchronize === false ? [] : loadedAt(site, mapper), chosen: rows, returns },
        synchronize,
      );
      return async () => ({ ...(await write()), shard });
    });
    await connections.enterAll(shards, signal);
    await this.#check(shards, isSelfContained);
    // Writers of a replicated table queue up on the home shard, so every copy sees them in one order.
    const first = mapper.isReplicated ? await Promise.all(writes.splice(0, 1).map((write) => write())) : [];
    const outcomes = [...first, ...(await fanOut(writes, backend.concurrency, (write) => write()))];
    const written = summarize(outcomes, context, mapper.isReplicated);
    if (written.rowCount > 0)
      effects.touches.push({
        mapper,
        kind: change.kind,
        fields: setFields(change),
        synchronized: synchronize !== false,
      });
    return written;
  }

  async #choose(): Promise<Map<unknown, Row[]>> {
    const { rows } = await this.#reads.all(this.#choosing);
    checkHeld(rows.length, this.#reads.run([], false), 'Choosing the rows of a write');
    return groupBy(rows, (row) => row.pop());
  }

  async describe(): Promise<PlanNode> {
    const operator = this.#change.kind === 'update' ? 'Update' : 'Delete';
    const isSelfContained = await this.#isSelfContained();
    const { shards, reason } = await this.#shards();
    if (!isSelfContained || this.#change.from.kind !== 'table') {
      const statements = shards.map(({ id }) => ({
        shard: id,
        sql: `${operator.toUpperCase()} by primary key`,
        params: [],
      }));
      return {
        operator,
        detail: 'of the rows that a select chooses',
        reason,
        statements,
        children: [await this.#reads.describe(this.#choosing)],
      };
    }
    const statements = shards.map((shard) => {
      const { sql, params } = shard.prepare(writeNode(this.#change)).sql;
      return { shard: shard.id, sql, params };
    });
    return { operator, reason, statements, children: [] };
  }
}
