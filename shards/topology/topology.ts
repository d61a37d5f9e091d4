import { RoutingError, SessionStateError, ShardUnavailableError, TopologyError } from '../../lib/errors.js';
import type { ChooserKind } from '../choosers/chooser.js';
import { apartOn } from '../commit/transaction.js';
import type { Shard } from '../shard.js';
import { Layout, notConfigured } from './layout.js';
import { Leases, now } from './leases.js';
import { checkRecord, noRecord, readRecord, readStamp, type ShardRecord, type Stamp } from './records.js';
import { firstMap, type ShardMap, withChangedMembers } from './shard-map.js';

export interface TopologySettings {
  readonly home: string | undefined;
  readonly chooser: ChooserKind;
  readonly leaseMs: number;
}

/** The configured shards, and whether they are the ones that the databases record. Each is checked at its first use. */
export class Topology {
  readonly shards: ReadonlyMap<string, Shard>;
  readonly settings: TopologySettings;
  readonly leases: Leases;
  isClosed = false;
  /** Called when the map has been read from a shard. */
  onLoaded: (() => void) | undefined;
  #layout: Layout | undefined;
  #loading: Promise<Layout> | undefined;
  #checks = new Map<Shard, Promise<void> | 'passed'>();

  constructor(shards: ReadonlyMap<string, Shard>, settings: TopologySettings) {
    this.shards = shards;
    this.settings = settings;
    this.leases = new Leases(settings.leaseMs, (shard) => this.#readStamp(shard));
  }

  checkOpen(): void {
    if (this.isClosed) throw new SessionStateError('The cluster is closed. Make another with createCluster().');
  }

  /** Once the databases record a home, the order of the shards no longer matters. */
  get defaultHome(): Shard {
    return this.shards.get(this.settings.home ?? '') ?? (this.shards.values().next().value as Shard);
  }

  /** Undefined until `load` has resolved. */
  get current(): Layout | undefined {
    return this.#layout;
  }

  /** False for a single database that is used without `createSchema`. It has no map that could change. */
  get isRecorded(): boolean {
    return this.#layout?.map.version !== 0;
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
    await shard.detectDialect();
    return readRecord(shard, apartOn(shard));
  }

  /** Checks a shard, and takes its map if that is newer. False when it has no record. */
  async #learnFrom(shard: Shard): Promise<boolean> {
    const askedAt = now();
    const record = await this.readRecord(shard);
    if (!record) return false;
    checkRecord(shard, record, this.isRecorded ? this.#layout?.map.cluster : undefined);
    this.adopt(record.map);
    this.leases.grant(shard, record.stamp, askedAt);
    this.#checks.set(shard, 'passed');
    return true;
  }

  /** Reads a shard's record again. */
  async refresh(shard: Shard): Promise<Layout> {
    if (!(await this.#learnFrom(shard))) throw noRecord(shard.id);
    return this.load();
  }

  async #readStamp(shard: Shard): Promise<Stamp> {
    this.checkOpen();
    if (!this.isRecorded) {
      await this.#learnFrom(shard);
      if (!this.isRecorded) return { version: 0, leaseMs: Infinity, mover: undefined };
    }
    const stamp = await readStamp(shard, apartOn(shard));
    if (stamp.version > (this.#layout?.map.version ?? 0)) await this.refresh(shard);
    return stamp;
  }

  /** Any shard can say what the cluster is, so one that is down does not stop the others. */
  async #findMap(): Promise<Layout> {
    let outage: unknown;
    for (const shard of new Set([this.defaultHome, ...this.shards.values()])) {
      const isFound = await this.#learnFrom(shard).catch((error) => {
        if (!(error instanceof ShardUnavailableError)) throw error;
        outage ??= error;
      });
      if (!isFound) continue;
      this.onLoaded?.();
      return this.#layout as Layout;
    }
    if (outage) throw outage;
    const only = this.defaultHome;
    if (this.shards.size > 1) throw noRecord(only.id);
    // One database has nothing to route, so it works before it has a record.
    const map = withChangedMembers(firstMap([only.id], only.id, this.settings.chooser), [only.id], { joined: true });
    this.#checks.set(only, 'passed');
    this.leases.grant(only, { version: 0, leaseMs: Infinity, mover: undefined }, now());
    return this.adopt({ ...map, version: 0 });
  }

  checkMap(map: ShardMap): Layout {
    const { home, chooser } = this.settings;
    if (home !== undefined && home !== map.home)
      throw new TopologyError(
        `The option home is '${home}', but the cluster's home tables are on '${map.home}'. Set it to that.`,
      );
    if (chooser !== map.chooser && chooser !== 'custom' && map.chooser !== 'custom' && map.members.length > 1) {
      throw new TopologyError(
        `The cluster's rows were placed by a ${map.chooser} chooser, and a ${chooser} chooser would look for them elsewhere. Use the one that it was created with.`,
      );
    }
    // A chooser of another kind may put rows on any member.
    return new Layout(map, this.shards, chooser === map.chooser ? chooser : 'custom');
  }

  /** Takes a map, unless a newer one of its cluster is known. */
  adopt(map: ShardMap): Layout {
    const known = this.#layout;
    if (known?.map.cluster === map.cluster && known.map.version >= map.version) return known;
    this.#layout = this.checkMap(map);
    return this.#layout;
  }

  forget(): void {
    this.#layout = undefined;
    this.#checks = new Map();
    this.leases.forget();
  }

  hasPassed(shard: Shard): boolean {
    return this.#checks.get(shard) === 'passed';
  }

  /** Undefined once the shard has passed. A failed check is made again at the next use. */
  verify(shard: Shard): Promise<void> | undefined {
    this.checkOpen();
    const checks = this.#checks;
    const known = shard.isReplica ? 'passed' : checks.get(shard);
    if (known) return known === 'passed' ? undefined : known;
    const check = (async () => {
      await this.load();
      if (checks.get(shard) !== 'passed') await this.refresh(shard);
    })();
    checks.set(shard, check);
    check.catch(() => checks.delete(shard));
    return check;
  }

  /** The member with this id. `by` says who named it. */
  member(layout: Layout, id: unknown, by: string): Shard {
    const shard = this.shards.get(id as string);
    if (!shard && layout.recordOf(id as string)) throw notConfigured(id as string);
    if (!shard)
      throw new RoutingError(
        `${by} names the shard '${String(id)}', but the cluster's shards are ${[...this.shards.keys()].join(', ')}.`,
      );
    if (!layout.recordOf(shard.id)?.joined && !layout.members.includes(shard)) throw noRecord(shard.id);
    return shard;
  }

  /** The same for every process, whatever order its configuration has. */
  inLockOrder(shards: readonly Shard[]): Shard[] {
    const layout = this.#layout;
    const rank = (shard: Shard) => (shard === layout?.home ? -1 : (layout?.slotOf(shard) ?? 0));
    return [...new Set(shards)].sort((a, b) => rank(a) - rank(b));
  }
}
