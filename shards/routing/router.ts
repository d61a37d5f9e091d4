import { RoutingError } from '../../lib/errors.js';
import type { Tenant } from '../../lib/query/tenancy.js';
import type { TableFrom } from '../../lib/sql/tree.js';
import { type Key, keyOfValue } from '../../lib/values/keys.js';
import { BUILT_IN, type Chooser, type ChooserContext, traitsOf } from '../choosers/chooser.js';
import { normalizeKey } from '../choosers/keys.js';
import type { ChooserServices } from '../choosers/services.js';
import type { Connections } from '../commit/connections.js';
import type { Directory } from '../directory.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import type { Topology } from '../topology/topology.js';
import type { Constraints } from './constraints.js';
import type { Route } from './routes.js';

/** Some of the shards. Undefined stands for all that may hold sharded rows. */
export type ShardSet = ReadonlySet<Shard> | undefined;

export function intersect(a: ShardSet, b: ShardSet): ShardSet {
  return a && b ? new Set([...a].filter((shard) => b.has(shard))) : (a ?? b);
}

export function unite(sets: readonly ShardSet[]): ShardSet {
  return sets.includes(undefined) ? undefined : new Set(sets.flatMap((set) => [...(set ?? [])]));
}

export interface RouterParts {
  readonly topology: Topology;
  readonly chooser: Chooser;
  readonly directory: Directory;
}

/** Asks the chooser, under one map, and checks what it says. */
export class Router {
  readonly layout: Layout;
  readonly chooser: Chooser;
  readonly #parts: RouterParts;
  readonly tenant: Tenant | undefined;
  readonly #connections: Connections | undefined;
  #known: Map<Key, Shard | undefined> | undefined;

  constructor(parts: RouterParts, layout: Layout, tenant?: Tenant, connections?: Connections) {
    this.#parts = parts;
    this.chooser = parts.chooser;
    this.layout = layout;
    this.tenant = tenant;
    this.#connections = connections;
  }

  /** Whether a key says where all of its rows are. */
  get trustsKeys(): boolean {
    return !this.chooser.shardForInstance;
  }

  context(isWrite: boolean): ChooserContext {
    const { layout } = this;
    const services: ChooserServices = {
      bucketOwner: (key) => layout.bucketOwner(key),
      directory: (keys, assign) => {
        const open = (id: string, i: number) => (layout.recordOf(id)?.drained ? layout.bucketOwner(keys[i]) : id);
        const checked =
          assign && (async (i: number) => open(this.member(await assign(i), 'The assign() of the directory').id, i));
        return this.#parts.directory.find(layout, this.#connections, keys, checked);
      },
    };
    return {
      shards: layout.ids,
      home: layout.home.id,
      tenant: this.tenant?.value,
      isWrite,
      [BUILT_IN]: services,
    } as ChooserContext;
  }

  member(id: unknown, by: string): Shard {
    return this.#parts.topology.member(this.layout, id, by);
  }

  /** A chooser's list of shards. */
  setOf(ids: Iterable<string> | null | undefined, by: string): ShardSet {
    if (ids === undefined || ids === null) return undefined;
    if (typeof ids[Symbol.iterator] !== 'function')
      throw new RoutingError(`${by} must give a list of shard ids, or undefined.`);
    return new Set((typeof ids === 'string' ? [ids] : [...ids]).map((id) => this.member(id, by)));
  }

  /** Each key's shard; undefined where no shard has the key. The chooser is asked once for each. */
  async shardsOfKeys(keys: readonly unknown[], isWrite = false): Promise<(Shard | undefined)[]> {
    this.#known ??= new Map();
    const known = this.#known;
    const asked = [...new Map(keys.map((key) => [keyOfValue(key), key]))].filter(([id]) =>
      isWrite ? !known.get(id) : !known.has(id),
    );
    if (asked.length > 0) {
      const context = this.context(isWrite);
      const given = asked.map(([, key]) => key);
      const answers =
        (await traitsOf(this.chooser).shardsForKeys?.(given, context)) ??
        given.map((key) => this.chooser.shardForKey(key, context));
      const ids = answers.some((answer) => typeof answer === 'object') ? await Promise.all(answers) : answers;
      asked.forEach(
        ([id], i) =>
          void known.set(id, ids[i] === undefined || ids[i] === null ? undefined : this.member(ids[i], 'The chooser')),
      );
    }
    return keys.map((key) => known.get(keyOfValue(key)));
  }

  /** A key's shard, where a built-in chooser knows it without waiting. */
  ownerAtOnce(key: unknown): Shard | undefined {
    const { topology, directory } = this.#parts;
    const kind = topology.settings.chooser;
    if (kind === 'custom') return undefined;
    const id =
      kind === 'fixed'
        ? this.chooser.shardForKey(key, this.context(false))
        : kind === 'hash'
          ? this.layout.bucketOwner(normalizeKey(key))
          : directory.cached(this.layout, normalizeKey(key));
    return id === undefined ? undefined : this.member(id, 'The chooser');
  }

  hasRouted(keys: readonly unknown[]): boolean {
    return keys.every((key) => this.#known?.has(keyOfValue(key)));
  }

  /** The shard that a row with this key is written to. */
  async ownerOf(key: unknown, subject: string): Promise<Shard> {
    const [shard] = await this.shardsOfKeys([key], true);
    if (!shard) throw noShardFor(subject);
    return shard;
  }

  async resolve(route: Route | undefined): Promise<ShardSet> {
    switch (route?.kind) {
      case undefined:
        return undefined;
      case 'keys':
        return new Set((await this.shardsOfKeys(route.keys)).filter((shard) => shard !== undefined));
      case 'shards':
        return new Set(this.layout.members.filter(({ id }) => route.ids.includes(id)));
      case 'range': {
        const { from, to } = route;
        const ends = { fromInclusive: from?.inclusive ?? true, toInclusive: to?.inclusive ?? true };
        return this.setOf(
          await this.chooser.shardsForRange?.(from?.value, to?.value, ends, this.context(false)),
          'The chooser',
        );
      }
      default: {
        const sets: ShardSet[] = [];
        for (const part of route?.parts ?? []) sets.push(await this.resolve(part));
        return route?.kind === 'or' ? unite(sets) : sets.reduce(intersect, undefined);
      }
    }
  }

  /** The shards that can hold rows that matter, for each sharded table. */
  async shardsOfTables({ routes, ties }: Constraints, allowed: ShardSet): Promise<Map<TableFrom, ShardSet>> {
    const sets = new Map<TableFrom, ShardSet>();
    for (const [table, route] of routes) sets.set(table, intersect(await this.resolve(route), allowed));
    for (let changed = ties.length > 0; changed; ) {
      changed = false;
      for (const { table, sources } of ties) {
        const before = sets.get(table);
        const after = intersect(before, unite(sources.map((source) => sets.get(source))));
        sets.set(table, after);
        changed ||= after?.size !== before?.size;
      }
    }
    return sets;
  }

  /** In the configuration's order. */
  list(set: ShardSet): readonly Shard[] {
    if (!set) return this.layout.holders;
    return set.size <= 1 ? [...set] : this.layout.members.filter((shard) => set.has(shard));
  }
}

export function noShardFor(subject: string): RoutingError {
  return new RoutingError(
    `The chooser has no shard for this value of ${subject}. Add it to a list or range, or give the chooser a default.`,
  );
}
