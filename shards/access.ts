import type { RawResult } from '../lib/engines/engine.js';
import { ShardUnavailableError, UnsupportedQueryError } from '../lib/errors.js';
import { fanOut } from '../lib/fan-out.js';
import type { Query, TableFrom } from '../lib/sql/tree.js';
import { rewrite } from '../lib/sql/walk.js';
import type { Connections } from './commit/connections.js';
import type { Batches, Dispatch, ShardAccess } from './operators/operator.js';
import { isBeyond } from './planner/spread.js';
import { constraintsOf, type Inventory, inventoryOf } from './routing/constraints.js';
import { type Router, type ShardSet, unite } from './routing/router.js';
import { splitLists } from './routing/split-lists.js';
import type { Shard } from './shard.js';

/** The shards whose sharded rows a statement may see, and who said so. */
export interface Restriction {
  readonly shards: ShardSet;
  readonly reason: string;
}

export interface AccessParts {
  readonly router: Router;
  readonly connections: Connections;
  readonly restriction: Restriction;
  readonly signal: AbortSignal | undefined;
  readonly concurrency: number;
}

const to = (shard: Shard, query: Query, reason: string): Dispatch => ({
  shards: [shard],
  reason,
  queryFor: () => query,
});

/** Takes one statement's queries to the shards that they need. */
export class Access implements ShardAccess {
  readonly #parts: AccessParts;
  /** Queries that any shard can answer, with the shards to try if the first is down. */
  readonly #alternatives = new WeakMap<Dispatch, readonly Shard[]>();
  readonly #locking = new WeakSet<Dispatch>();

  constructor(parts: AccessParts) {
    this.#parts = parts;
  }

  get hasOneShard(): boolean {
    return this.#parts.router.layout.members.length === 1;
  }

  /** The shards that hold the rows of a query's sharded tables, or of `only` one of them. */
  async shardsOf(
    query: Query,
    inventory: Inventory = inventoryOf(query),
    only?: TableFrom,
  ): Promise<{ shards: readonly Shard[]; reason: string }> {
    const { router, restriction } = this.#parts;
    const allowed = router.list(restriction.shards);
    if (allowed.length <= 1)
      return { shards: allowed, reason: restriction.shards ? restriction.reason : 'the only shard with sharded rows' };
    const sets = await router.shardsOfTables(constraintsOf(query, inventory, router.trustsKeys), restriction.shards);
    const shards = router.list(only ? sets.get(only) : unite([...sets.values()]));
    if (shards.length < allowed.length) return { shards, reason: 'its conditions name the shard key' };
    return { shards, reason: restriction.shards ? restriction.reason : 'any shard may have rows' };
  }

  #marked(dispatch: Dispatch, { locks }: Inventory): Dispatch {
    if (locks) this.#locking.add(dispatch);
    return dispatch;
  }

  /** A transaction that has written to a replicated table has done so everywhere, so any copy will do. */
  #unsharded(query: Query, { hasHomeTable, locks }: Inventory): Dispatch {
    const { router, connections, restriction } = this.#parts;
    const { home, members } = router.layout;
    if (hasHomeTable) return to(home, query, 'a table is on the home shard');
    if (locks) return to(home, query, 'replicated rows are locked on the home shard');
    const [named] = restriction.shards?.size === 1 ? restriction.shards : [];
    if (named) return to(named, query, restriction.reason);
    const dispatch = to(
      members.find((shard) => connections.transactionOn(shard)) ?? home,
      query,
      'any shard has all of its rows',
    );
    if (connections.transactions.length === 0)
      this.#alternatives.set(
        dispatch,
        members.filter((shard) => shard !== home),
      );
    return dispatch;
  }

  async whole(query: Query): Promise<Dispatch | undefined> {
    const inventory = inventoryOf(query);
    const dispatch = await this.#whole(query, inventory);
    return dispatch && !isBeyond(query, dispatch.shards[0].dialect.capabilities)
      ? this.#marked(dispatch, inventory)
      : undefined;
  }

  async #whole(query: Query, inventory: Inventory): Promise<Dispatch | undefined> {
    const { router, restriction } = this.#parts;
    if (inventory.hasRawSql) {
      const [shard, other] = restriction.shards ? router.list(restriction.shards) : router.layout.members;
      if (!shard || other)
        throw new UnsupportedQueryError(
          'Raw SQL cannot be routed or merged, so it needs one shard. Name it with the option shard or with onShard().',
        );
      return to(shard, query, restriction.shards ? restriction.reason : 'the only shard');
    }
    if (inventory.sharded.length === 0) return this.#unsharded(query, inventory);
    const { shards, reason } = await this.shardsOf(query, inventory);
    if (shards.length !== 1 || (inventory.hasHomeTable && shards[0] !== router.layout.home)) return undefined;
    return to(shards[0], query, reason);
  }

  /** Where a query has no rows on any shard, any one can say what it gives for none. */
  async anyOne(query: Query): Promise<Dispatch | undefined> {
    const { router, restriction } = this.#parts;
    const inventory = inventoryOf(query);
    const shard = router
      .list(restriction.shards)
      .find((candidate) => !inventory.hasHomeTable || candidate === router.layout.home);
    const isNowhere = shard && (await this.shardsOf(query, inventory)).shards.length === 0;
    return isNowhere && !isBeyond(query, shard.dialect.capabilities)
      ? to(shard, query, 'no shard has rows for it')
      : undefined;
  }

  async parts(query: Query): Promise<Dispatch> {
    const inventory = inventoryOf(query);
    if (inventory.sharded.length === 0) return this.#marked(this.#unsharded(query, inventory), inventory);
    const { shards, reason } = await this.shardsOf(query, inventory);
    if (shards.length <= 1) return this.#marked({ shards, reason, queryFor: () => query }, inventory);
    const split = await splitLists(query, inventory.sharded, this.#parts.router);
    return this.#marked({ shards, reason, queryFor: (shard) => rewrite(query, { expr: split(shard) }) }, inventory);
  }

  /** Each shard's whole result. It fails if any shard does: there are no partial answers. */
  async fetch(dispatch: Dispatch): Promise<RawResult[]> {
    const { connections, signal, concurrency } = this.#parts;
    const { shards, queryFor } = dispatch;
    if (this.#locking.has(dispatch)) await connections.enterAll(shards, signal);
    const alternatives = this.#alternatives.get(dispatch);
    if (!alternatives)
      return fanOut(shards, concurrency, (shard) =>
        connections.read(shard, queryFor(shard), signal, shards.length > 1),
      );
    let outage: unknown;
    for (const shard of [...shards, ...alternatives]) {
      try {
        return [await connections.read(shard, queryFor(shard), signal)];
      } catch (error) {
        if (!(error instanceof ShardUnavailableError) || connections.failure) throw error;
        outage ??= error;
      }
    }
    throw outage;
  }

  async *open(dispatch: Dispatch, streaming: boolean, consume: (sources: readonly Batches[]) => Batches): Batches {
    const { connections, signal } = this.#parts;
    const { shards, queryFor } = dispatch;
    if (!streaming) {
      const results = await this.fetch(dispatch);
      yield* consume(results.map(({ rows }) => inOneBatch(rows)));
      return;
    }
    if (this.#locking.has(dispatch)) await connections.enterAll(shards, signal);
    const cursors = connections.cursors(signal, shards.length > 1);
    try {
      yield* consume(shards.map((shard) => cursors.open(shard, queryFor(shard))));
    } finally {
      await cursors.close();
    }
  }
}

async function* inOneBatch(rows: RawResult['rows']): Batches {
  yield rows;
}
