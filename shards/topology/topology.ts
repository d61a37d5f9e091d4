import { RoutingError, SessionStateError, ShardUnavailableError, TopologyError } from '../../lib/errors.js';
import type { ChooserKind } from '../choosers/chooser.js';
import { bucketOf } from '../choosers/keys.js';
import { readApart } from '../commit/transaction.js';
import type { Shard } from '../shard.js';
import { checkRecord, noRecord, readRecord, type ShardRecord } from './records.js';
import { firstMap, holders, type ShardMap, withJoined } from './shard-map.js';

/** A stored map, matched with the configured shards. */
export class Layout {
  readonly map: ShardMap;
  readonly home: Shard;
  /** The configured shards that have joined, in the configuration's order. */
  readonly members: readonly Shard[];
  /** Those of them that may hold rows of sharded entities. */
  readonly holders: readonly Shard[];
  readonly ids: readonly string[];
  /** Members that this process is not configured with. They hold no sharded rows, but do hold replicated ones. */
  readonly strangers: readonly string[];
  readonly #bySlot: ReadonlyMap<number, string>;
  readonly #slots: ReadonlyMap<string, number>;

  constructor(map: ShardMap, shards: ReadonlyMap<string, Shard>) {
    const holding = holders(map);
    const missing = [map.home, ...holding.map(({ id }) => id)].find((id) => !shards.has(id));
    if (missing !== undefined)
      throw new TopologyError(
        `The cluster has a shard '${missing}', which is not in the option shards. Add it, or its rows would look missing.`,
        { shard: missing },
      );
    this.map = map;
    this.home = shards.get(map.home) as Shard;
    const isIn = (members: readonly { id: string }[]) => (shard: Shard) => members.some(({ id }) => id === shard.id);
    this.holders = [...shards.values()].filter(isIn(holding));
    this.members = [...shards.values()].filter(isIn([...holding, ...map.members.filter(({ joined }) => joined)]));
    this.ids = this.members.map(({ id }) => id);
    this.strangers = map.members.filter(({ id, joined }) => joined && !shards.has(id)).map(({ id }) => id);
    this.#bySlot = new Map(map.members.map(({ slot, id }) => [slot, id]));
    this.#slots = new Map(map.members.map(({ slot, id }) => [id, slot]));
  }

  slotOf(shard: Shard): number {
    return this.#slots.get(shard.id) as number;
  }

  bucketOwner(normalizedKey: string): string {
    return this.#bySlot.get(this.map.buckets[bucketOf(normalizedKey)]) as string;
  }

  /** Every copy of a replicated table, the home shard's first. */
  get copies(): Shard[] {
    if (this.strangers.length > 0) {
      throw new TopologyError(
        `A replicated write must reach shard '${this.strangers[0]}', which is not in the option shards. Add it.`,
        { shard: this.strangers[0] },
      );
    }
    return [this.home, ...this.members.filter((shard) => shard !== this.home)];
  }
}

/** The configured shards, and whether they are the ones that the databases record. Each is checked at its first use. */
export class Topology {
  readonly shards: ReadonlyMap<string, Shard>;
  readonly chooser: ChooserKind;
  /** The option `home`. Once the databases record one, the order of the shards no longer matters. */
  readonly configuredHome: string | undefined;
  isClosed = false;
  /** Called when the map has been read from a shard. */
  onLoaded: (() => void) | undefined;

  #layout: Layout | undefined;
  #loading: Promise<Layout> | undefined;
  #checks = new Map<Shard, Promise<void> | 'passed'>();

  constructor(shards: ReadonlyMap<string, Shard>, home: string | undefined, chooser: ChooserKind) {
    this.shards = shards;
    this.configuredHome = home;
    this.chooser = chooser;
  }

  checkOpen(): void {
    if (this.isClosed) throw new SessionStateError('The cluster is closed. Make another with createCluster().');
  }

  get defaultHome(): Shard {
    return this.shards.get(this.configuredHome ?? '') ?? (this.shards.values().next().value as Shard);
  }

  /** Undefined until `load` has resolved. */
  get current(): Layout | undefined {
    return this.#layout;
  }

  load(): Layout | Promise<Layout> {
    this.checkOpen();
    if (this.#layout) return this.#layout;
    this.#loading ??= this.#findMap().finally(() => {
      this.#loading = undefined;
    });
    return this.#loading;
  }

  async readRecord(shard: Shard): Promise<ShardRecord | undefined> {
    shard.dialect = await shard.driver.detectDialect().catch((error) => Promise.reject(shard.portable(error)));
    return readRecord(shard, (prepared) => readApart(shard, prepared));
  }

  /** Any shard can say what the cluster is, so one that is down does not stop the others. */
  async #findMap(): Promise<Layout> {
    let outage: unknown;
    for (const shard of new Set([this.defaultHome, ...this.shards.values()])) {
      const record = await this.readRecord(shard).catch((error) => {
        if (!(error instanceof ShardUnavailableError)) throw error;
        outage ??= error;
        return undefined;
      });
      if (!record) continue;
      checkRecord(shard, record, undefined);
      const layout = this.adopt(record.map, [shard]);
      this.onLoaded?.();
      return layout;
    }
    if (outage) throw outage;
    const only = this.defaultHome;
    if (this.shards.size > 1) throw noRecord(only.id);
    // One database has nothing to route, so it works before it has a record.
    return this.adopt(withJoined(firstMap([only.id], only.id, this.chooser, 0), [only.id]), [only]);
  }

  checkMap(map: ShardMap): Layout {
    if (this.configuredHome !== undefined && this.configuredHome !== map.home) {
      throw new TopologyError(
        `The option home is '${this.configuredHome}', but the cluster's home tables are on '${map.home}'. Set it to that.`,
      );
    }
    if (
      this.chooser !== map.chooser &&
      this.chooser !== 'custom' &&
      map.chooser !== 'custom' &&
      map.members.length > 1
    ) {
      throw new TopologyError(
        `The cluster's rows were placed by a ${map.chooser} chooser, and a ${this.chooser} chooser would look for them elsewhere. Use the one that it was created with.`,
      );
    }
    // A chooser of another kind may put rows on any member.
    return new Layout(this.chooser === map.chooser ? map : { ...map, chooser: 'custom' }, this.shards);
  }

  adopt(map: ShardMap, checked: readonly Shard[]): Layout {
    this.#layout = this.checkMap(map);
    for (const shard of checked) this.#checks.set(shard, 'passed');
    return this.#layout;
  }

  forget(): void {
    this.#layout = undefined;
    this.#checks = new Map();
  }

  /** Undefined once the shard has passed. A failed check is made again at the next use. */
  verify(shard: Shard): Promise<void> | undefined {
    this.checkOpen();
    const checks = this.#checks;
    const known = checks.get(shard);
    if (known) return known === 'passed' ? undefined : known;
    const check = this.#check(shard);
    checks.set(shard, check);
    check.then(
      () => checks.set(shard, 'passed'),
      () => checks.delete(shard),
    );
    return check;
  }

  async #check(shard: Shard): Promise<void> {
    const { map } = await this.load();
    const record = await this.readRecord(shard);
    if (!record) throw noRecord(shard.id);
    checkRecord(shard, record, map.cluster);
    if (record.map.version > (this.#layout?.map.version ?? 0)) this.adopt(record.map, []);
  }

  /** The member with this id. `by` says who named it. */
  member(layout: Layout, id: unknown, by: string): Shard {
    const shard = this.shards.get(id as string);
    if (!shard)
      throw new RoutingError(
        `${by} names the shard '${String(id)}', but the cluster's shards are ${[...this.shards.keys()].join(', ')}.`,
      );
    if (!layout.members.includes(shard)) throw noRecord(shard.id);
    return shard;
  }

  /** The same for every process, whatever order its configuration has. */
  inLockOrder(shards: readonly Shard[]): Shard[] {
    const layout = this.#layout;
    const rank = (shard: Shard) => (shard === layout?.home ? -1 : (layout?.slotOf(shard) ?? 0));
    return [...new Set(shards)].sort((a, b) => rank(a) - rank(b));
  }
}
