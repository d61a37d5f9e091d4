import type { Mapper } from '../mapping/mapper.js';
import type { ForeignKey } from '../mapping/model.js';
import type { ObjectState } from '../objects/state.js';
import { SmallMap } from '../small-collections.js';
import { append, getOrCreate } from '../support.js';
import { type Key, keyOfValues } from '../values/keys.js';

const FIRST_SWEEP = 4096;

/** The objects of one hierarchy on one shard. */
export class IdentityTable {
  /** Objects last known before this count as stale. */
  staleBefore = 0;
  readonly #held = new Map<Key, ObjectState>();
  /** Streamed objects stay only while something else holds them. */
  #loose: Map<Key, WeakRef<ObjectState>> | undefined;
  #sweepAt = FIRST_SWEEP;

  get(key: Key): ObjectState | undefined {
    return this.#held.get(key) ?? this.#loose?.get(key)?.deref();
  }

  set(key: Key, state: ObjectState): void {
    this.#held.set(key, state);
    this.#loose?.delete(key);
  }

  /** Holds on to an object that a stream brought in. */
  keep(key: Key, state: ObjectState): void {
    if (this.#loose?.has(key)) this.set(key, state);
  }

  setLoosely(key: Key, state: ObjectState): void {
    this.#loose ??= new Map();
    this.#loose.set(key, new WeakRef(state));
    if (this.#loose.size < this.#sweepAt) return;
    for (const [old, ref] of this.#loose) if (!ref.deref()) this.#loose.delete(old);
    this.#sweepAt = this.#loose.size + Math.max(FIRST_SWEEP, this.#loose.size >> 2);
  }

  delete(key: Key): void {
    this.#held.delete(key);
    this.#loose?.delete(key);
  }

  get isEmpty(): boolean {
    return this.#held.size === 0 && !this.#loose?.size;
  }

  /** Adds its objects to `states`. */
  collect(states: ObjectState[]): void {
    append(states, this.#held.values());
    for (const ref of this.#loose?.values() ?? []) {
      const state = ref.deref();
      if (state) states.push(state);
    }
  }
}

const newTable = () => new IdentityTable();
const newTables = () => new SmallMap<string, IdentityTable>();

/** One object for each (root entity, primary key, identity token). */
export class IdentityMap {
  /** Objects whose tokens may be from before a move. */
  unplaced: ObjectState[] = [];
  readonly #tables = new SmallMap<Mapper, SmallMap<string, IdentityTable>>();
  #clock = 1;
  #staleBefore = 1;

  /** The time to stamp on what has just been read. */
  get now(): number {
    return this.#clock;
  }

  table(mapper: Mapper, token: string): IdentityTable {
    return getOrCreate(getOrCreate(this.#tables, mapper.root, newTables), token, newTable);
  }

  #tablesOf(mapper: Mapper, token: string | undefined): Iterable<IdentityTable> {
    const tables = this.#tables.get(mapper.root);
    if (token === undefined) return tables?.values() ?? [];
    const table = tables?.get(token);
    return table ? [table] : [];
  }

  /** The objects with a key: on one shard, or without a token on any. */
  find(mapper: Mapper, key: Key, token?: string): ObjectState[] {
    const found: ObjectState[] = [];
    for (const table of this.#tablesOf(mapper, token)) {
      const state = table.get(key);
      if (state) found.push(state);
    }
    return found;
  }

  /** The objects that a foreign key's values may name. Only a primary key can be looked up. */
  findParents(key: ForeignKey, values: readonly unknown[], token: string | undefined): ObjectState[] {
    const { primaryKey } = key.parent;
    const ordered = primaryKey.map((field) => values[key.targets.indexOf(field)]);
    if (key.targets.length !== primaryKey.length || ordered.includes(undefined)) return [];
    return this.find(key.parent, keyOfValues(ordered), key.sameShard ? token : undefined);
  }

  /** The objects of a class and its subclasses. */
  statesOf(mapper: Mapper, token?: string): ObjectState[] {
    const states: ObjectState[] = [];
    for (const table of this.#tablesOf(mapper, token)) table.collect(states);
    return mapper.parent ? states.filter((state) => state.mapper.isA(mapper)) : states;
  }

  all(): ObjectState[] {
    const states: ObjectState[] = [];
    for (const tables of this.#tables.values()) for (const table of tables.values()) table.collect(states);
    return states;
  }

  add(state: ObjectState): void {
    this.table(state.mapper, state.token as string).set(state.key, state);
  }

  has(state: ObjectState): boolean {
    return state.token !== undefined && this.table(state.mapper, state.token).get(state.key) === state;
  }

  remove(state: ObjectState): void {
    if (state.token === undefined) return;
    const table = this.table(state.mapper, state.token);
    const { key } = state;
    if (table.get(key) === state) table.delete(key);
  }

  clear(): void {
    this.#tables.clear();
  }

  /** Whether something stamped at `epoch` is no longer known to hold. */
  isPast(epoch: number): boolean {
    return epoch < this.#staleBefore;
  }

  isStale(state: ObjectState, table = this.table(state.mapper, state.token as string)): boolean {
    return state.epoch < this.#staleBefore || state.epoch < table.staleBefore;
  }

  /** Costs the same however many objects there are. */
  markAllStale(): void {
    this.#staleBefore = ++this.#clock;
  }

  markStale(mapper: Mapper, token: string): void {
    this.table(mapper, token).staleBefore = ++this.#clock;
  }
}
