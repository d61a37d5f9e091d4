import type { RawResult } from '../lib/engines/engine.js';
import { ShardUnavailableError, UnsupportedQueryError } from '../lib/errors.js';
import { fanOut } from '../lib/fan-out.js';
import type { Query, TableFrom } from '../lib/sql/tree.js';
import { rewrite } from '../lib/sql/walk.js';
import type { Batches, Dispatch, ShardAccess } from './operators/operator.js';
import { onEach, type Pin } from './pin.js';
import { isBeyond } from './planner/abilities.js';
import type { Restriction } from './restriction.js';
import { constraintsOf, type Inventory, inventoryOf } from './routing/constraints.js';
import { unite } from './routing/router.js';
import { splitLists } from './routing/split-lists.js';
import type { Shard } from './shard.js';

const to = (shard: Shard, query: Query, reason: string): Dispatch => ({
  shards: [shard],
  reason,
  queryFor: () => query,
});

/** Takes one statement's queries to the shards that they need. */
export class Access implements ShardAccess {
  readonly #pin: Pin;
  readonly #restriction: Restriction;
  readonly #concurrency: number;
  /** Queries that any shard can answer, with the shards to try if the first is down. */
  readonly #alternatives = new WeakMap<Dispatch, readonly Shard[]>();
  readonly #locking = new WeakMap<Dispatch, Query>();

  constructor(pin: Pin, restriction: Restriction, concurrency: number) {
    this.#pin = pin;
    this.#restriction = restriction;
    this.#concurrency = concurrency;
  }

  get hasOneShard(): boolean {
    return this.#pin.router.layout.members.length === 1;
  }

  /** The shards that hold the rows of a query's sharded tables, or of `only` one of them. */
  async shardsOf(
    query: Query,
    inventory: Inventory = inventoryOf(query),
    only?: TableFrom,
  ): Promise<{ shards: readonly Shard[]; reason: string }> {
    const { router } = this.#pin;
    const restriction = this.#restriction;
    const allowed = restriction.shards ? router.list(restriction.shards) : router.layout.knownHolders;
    if (allowed.length <= 1 && (restriction.shards || router.layout.knowsAllHolders))
      return { shards: allowed, reason: restriction.shards ? restriction.reason : 'the only shard with sharded rows' };
    const sets = await router.shardsOfTables(constraintsOf(query, inventory, router.trustsKeys), restriction.shards);
    const shards = router.list(only ? sets.get(only) : unite([...sets.values()]));
    if (shards.length < allowed.length || (!restriction.shards && ![...sets.values()].includes(undefined)))
      return { shards, reason: 'its conditions name the shard key' };
    return { shards, reason: restriction.shards ? restriction.reason : 'any shard may have rows' };
  }

  #marked(dispatch: Dispatch, query: Query, { locks }: Inventory): Dispatch {
    if (locks) this.#locking.set(dispatch, query);
    return dispatch;
  }

  /** A transaction that has written to a replicated table has done so everywhere, so any copy will do. */
  #unsharded(query: Query, { hasHomeTable, locks }: Inventory): Dispatch {
    const { router, connections } = this.#pin;
    const restriction = this.#restriction;
    const { home, current: members } = router.layout;
    if (hasHomeTable) return to(home, query, 'a table is on the home shard');
    if (locks) return to(home, query, 'replicated rows are locked on the home shard');
    const [named] = restriction.shards?.size === 1 ? restriction.shards : [];
    if (named && members.includes(named)) return to(named, query, restriction.reason);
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
      ? this.#marked(dispatch, query, inventory)
      : undefined;
  }

  async #whole(query: Query, inventory: Inventory): Promise<Dispatch | undefined> {
    const { router } = this.#pin;
    const restriction = this.#restriction;
    if (inventory.hasRawSql) {
      const [shard, other] = restriction.shards ? router.list(restriction.shards) : router.layout.members;
      if (!shard && restriction.shards && router.tenant)
        throw new UnsupportedQueryError(
          "Raw SQL in a tenant's session goes to the tenant's own shard, and this names another or the tenant has none. Leave out the shard, or use a session without a tenant.",
        );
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
    const { router } = this.#pin;
    const restriction = this.#restriction;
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
    if (inventory.sharded.length === 0) return this.#marked(this.#unsharded(query, inventory), query, inventory);
    const { shards, reason } = await this.shardsOf(query, inventory);
    if (shards.length <= 1) return this.#marked({ shards, reason, queryFor: () => query }, query, inventory);
    const split = await splitLists(query, inventory.sharded, this.#pin.router);
    return this.#marked(
      { shards, reason, queryFor: (shard) => rewrite(query, { expr: split(shard) }) },
      query,
      inventory,
    );
  }

  /** Each shard's whole result. It fails if any shard does: there are no partial answers. */
  async fetch(dispatch: Dispatch): Promise<RawResult[]> {
    const pin = this.#pin;
    const { shards, queryFor } = dispatch;
    if (this.#locking.has(dispatch)) await this.#lock(dispatch);
    const alternatives = this.#alternatives.get(dispatch);
    if (!alternatives)
      return fanOut(shards, this.#concurrency, (shard) => pin.read(shard, queryFor(shard), shards.length > 1));
    let outage: unknown;
    for (const shard of [...shards, ...alternatives]) {
      try {
        return [await pin.read(shard, queryFor(shard))];
      } catch (error) {
        if (!(error instanceof ShardUnavailableError) || pin.connections.failure) throw error;
        outage ??= error;
      }
    }
    throw outage;
  }

  async *open(dispatch: Dispatch, streaming: boolean, consume: (sources: readonly Batches[]) => Batches): Batches {
    if (!streaming) {
      const results = await this.fetch(dispatch);
      yield* consume(results.map(({ rows }) => inOneBatch(rows)));
      return;
    }
    if (this.#locking.has(dispatch)) await this.#lock(dispatch);
    yield* this.#pin.stream(dispatch.shards, dispatch.queryFor, consume);
  }

  #lock(dispatch: Dispatch): Promise<void> {
    return this.#pin.beginWriting(onEach(dispatch.shards, this.#pin.reachOf(this.#locking.get(dispatch))));
  }
}

async function* inOneBatch(rows: RawResult['rows']): Batches {
  yield rows;
}
