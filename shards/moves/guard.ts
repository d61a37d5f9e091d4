import type { Query } from '../../lib/sql/tree.js';
import { settleAll } from '../../lib/support.js';
import { normalizeKey } from '../choosers/keys.js';
import type { Connections, Fence } from '../commit/connections.js';
import type { Transaction } from '../commit/transaction.js';
import type { Router } from '../routing/router.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { META } from '../topology/own-tables.js';
import { passFence } from '../topology/records.js';
import type { Member } from '../topology/shard-map.js';
import type { Topology } from '../topology/topology.js';
import { ownersOf } from '../writes/row-finder.js';
import type { Trace } from './footprint.js';
import { mapChanged, nextMap, refusedByMove } from './outdated.js';
import { keysOf, type Reach } from './reach.js';

/** Says whether a write that names no keys can be shown to leave the moving ones alone. */
export type Probe = (shard: Shard) => Promise<boolean>;

/** Keeps one session's statements and commits to the shards that own their keys, while the map changes. */
export class MapGuard implements Fence {
  readonly #topology: Topology;
  readonly #connections: Connections;
  readonly #routerFor: (layout: Layout) => Router;

  constructor(topology: Topology, connections: Connections, routerFor: (layout: Layout) => Router) {
    this.#topology = topology;
    this.#connections = connections;
    this.#routerFor = routerFor;
  }

  /** After a read: throws unless the map that it was routed by still held for it. */
  confirm(router: Router, shard: Shard, query: Query | undefined): Promise<void> | undefined {
    const version = this.#topology.leases.versionOn(shard);
    return typeof version === 'number' && version <= router.layout.map.version
      ? undefined
      : this.#confirm(router, shard, query, version);
  }

  async #confirm(
    router: Router,
    shard: Shard,
    query: Query | undefined,
    version: number | Promise<number>,
  ): Promise<void> {
    const pinned = router.layout;
    if ((await version) <= pinned.map.version) return;
    const latest = await this.#topology.load();
    const keys = router.tenant ? [router.tenant.value] : query && keysOf(query);
    // A key that has gone and come back would look as if it had stayed, and that takes two operations.
    const operations = (latest.map.operations ?? 0) - (pinned.map.operations ?? 0) + (pinned.map.operation ? 1 : 0);
    if (!keys || operations > 1 || !latest.isMovable || !latest.current.includes(shard)) throw mapChanged(shard);
    // A directory that is asked only now cannot say where a key was.
    if (latest.map.chooser !== 'hash' && !router.hasRouted(keys)) throw mapChanged(shard);
    const [before, after] = await Promise.all([router.shardsOfKeys(keys), this.#routerFor(latest).shardsOfKeys(keys)]);
    const isMoving = (key: unknown) => latest.moving?.includes(normalizeKey(key), shard.id);
    if (keys.some((key, i) => before[i] !== after[i] || isMoving(key))) throw mapChanged(shard);
  }

  /** Throws if a shard has a newer map, which is then this process's too. */
  checkCurrent({ layout }: Router, shards: Iterable<Shard>): Promise<unknown> | undefined {
    const { leases } = this.#topology;
    let asking: Promise<void>[] | undefined;
    for (const shard of shards) {
      const version = this.#topology.verify(shard)?.then(() => leases.versionOn(shard)) ?? leases.versionOn(shard);
      if (typeof version === 'number' && version <= layout.map.version) continue;
      asking ??= [];
      asking.push(
        Promise.resolve(version).then((own) =>
          own > layout.map.version ? Promise.reject(mapChanged(shard)) : undefined,
        ),
      );
    }
    return asking && settleAll(asking);
  }

  /** Before a write or a lock: waits while its keys are being moved, and notes them for the commit. */
  async admit(
    router: Router,
    reaches: ReadonlyMap<Shard, Reach>,
    signal: AbortSignal | undefined,
    probe?: Probe,
  ): Promise<void> {
    const { layout } = router;
    const checking = this.checkCurrent(router, reaches.keys());
    if (checking) await checking;
    for (const [shard, reach] of layout.moving || layout.joining ? reaches : []) {
      if (await this.#mustWait(router, shard, reach, probe)) await this.waitOut(layout, shard, signal);
    }
    if (this.#connections.takesSnapshots) await this.beforeSnapshot(router, [...reaches.keys()]);
    for (const [shard, reach] of reaches)
      if (layout.isMovable || reach.isReplicated) this.#connections.footprint.on(shard, layout).reach.absorb(reach);
  }

  /** Waits for the next map, under which the statement is then run again. */
  async waitOut(layout: Layout, shard: Shard, signal: AbortSignal | undefined): Promise<never> {
    const whenOver = (limit?: AbortSignal) => nextMap(this.#topology, layout, shard, limit);
    // The mover needs the write locks that this transaction would be holding while it waits.
    if (this.#connections.transactions.some((own) => own.isWritable && own.shard.dialect.capabilities.singleWriter))
      throw this.#refuse(shard, whenOver);
    await whenOver(signal);
    throw mapChanged(shard);
  }

  /** A snapshot shows a shard's rows as they were, which no later map describes. Schemas of one database share one. */
  async beforeSnapshot(router: Router, shards: readonly Shard[]): Promise<void> {
    const { layout, tenant } = router;
    const { footprint } = this.#connections;
    if (!layout.isMovable) return;
    const [owner] = tenant ? await router.shardsOfKeys([tenant.value]) : [];
    const sharing = layout.members.filter(({ driver }) => shards.some((shard) => shard.driver.group === driver.group));
    const concerned = tenant ? layout.members.filter((shard) => shard === owner) : sharing;
    await this.checkCurrent(
      router,
      concerned.filter((shard) => !footprint.traces.has(shard)),
    );
    for (const shard of concerned) {
      if (tenant) footprint.on(shard, layout).reach.addKeys([tenant.value]);
      else footprint.on(shard, layout).hasSnapshot = true;
    }
  }

  async #mustWait(router: Router, shard: Shard, reach: Reach, probe: Probe | undefined): Promise<boolean> {
    const { moving, joining } = router.layout;
    if (reach.isReplicated && joining?.late) return true;
    if (!moving?.involves(shard.id)) return false;
    if (reach.isOpen && !(await probe?.(shard))) return true;
    if (!moving.isFrozen) return false;
    return (await this.#keysOf(shard, reach)).some(
      (key) => key !== undefined && moving.includes(normalizeKey(key), shard.id),
    );
  }

  /** Undefined stands for a row whose parent is gone. */
  async #keysOf(shard: Shard, { keys, parents }: Reach): Promise<unknown[]> {
    const found = [...keys.values()];
    for (const [{ parent, targets }, rows] of parents) {
      const read = (query: Query) => this.#connections.read(shard, query, {});
      const owners = await ownersOf(read, parent, targets, [...rows.values()]);
      for (const id of rows.keys()) if (owners.get(id) !== null) found.push(owners.get(id));
    }
    return found;
  }

  #refuse(shard: Shard, whenOver: () => Promise<void>): Error {
    const error = refusedByMove(shard, whenOver);
    this.#connections.failure ??= error;
    return error;
  }

  /** Ends a transaction that relies on something that this map has taken away. */
  async checkFootprint(layout: Layout): Promise<void> {
    const router = this.#routerFor(layout);
    for (const [shard, trace] of this.#connections.footprint.traces) {
      if (trace.layout.map.version >= layout.map.version) continue;
      if (!(await this.#isSound(router, shard, trace))) throw this.#refuse(shard, async () => undefined);
      trace.layout = layout;
    }
  }

  async #isSound(router: Router, shard: Shard, { reach, layout: before, hasSnapshot }: Trace): Promise<boolean> {
    const { layout } = router;
    const hasMissed = ({ id, drained }: Member) => !drained && !before.current.some((copy) => copy.id === id);
    if (reach.isReplicated && layout.map.members.some(hasMissed)) return false;
    if (before.current.includes(shard) && !layout.current.includes(shard)) return false;
    const { touched = 0, frozen = 0 } = layout.recordOf(shard.id) ?? {};
    if (touched <= before.map.version) return true;
    if (hasSnapshot || (reach.isOpen && frozen > before.map.version)) return false;
    const keys = await this.#keysOf(shard, reach);
    if (keys.includes(undefined)) return false;
    const owners = await router.shardsOfKeys(keys);
    const earlier = await this.#routerFor(before).shardsOfKeys(keys);
    return keys.every((key, i) => {
      const isFrozen = layout.moving?.isFrozen && layout.moving.includes(normalizeKey(key), shard.id);
      // A row that was on another shard than its key's all along is not the move's concern.
      return !isFrozen && (owners[i] === shard || (layout.map.chooser === 'hash' && earlier[i] !== shard));
    });
  }

  guardFor(transaction: Transaction): string | undefined {
    const { footprint, takesSnapshots } = this.#connections;
    const layout = this.#topology.current;
    if (
      !layout ||
      layout.map.operation ||
      takesSnapshots ||
      !this.#topology.isRecorded ||
      footprint.isOlderThan(layout)
    )
      return undefined;
    const shards = [...footprint.traces.keys()].filter(
      (shard) => shard.driver.group === transaction.shard.driver.group,
    );
    const guards = shards.map((shard) => shard.dialect.schema.guardOfCommit?.(META, 'stamp', layout.map.version));
    return guards[0] && guards.join('; ');
  }

  /** Before a commit: from here until it ends, no shard that it wrote to can be given a new map. */
  async pass(): Promise<void> {
    const connections = this.#connections;
    const topology = this.#topology;
    if (connections.footprint.traces.size === 0 || !topology.isRecorded) return;
    const pass = async (shard: Shard) => {
      const transaction = connections.transactionOn(shard);
      if (!transaction?.isWritable) return;
      const stamp = await passFence(shard, (prepared) => transaction.run(shard, prepared));
      if (!stamp || stamp.version > (topology.current?.map.version ?? 0)) await topology.leases.ask(shard);
    };
    await settleAll(Array.from(connections.footprint.traces.keys(), pass));
    const layout = await topology.load();
    if (connections.footprint.isOlderThan(layout)) await this.checkFootprint(layout);
  }
}
