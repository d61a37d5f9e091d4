// Most sets and maps of a session or an object stay empty or hold one entry. Making a hash table for each would cost
// more than the read that the session was opened for.

import { NONE } from './support.js';

/** A set that takes no room until it has a member. */
export class LazySet<T> implements Iterable<T> {
  #set: Set<T> | undefined;

  get size(): number {
    return this.#set?.size ?? 0;
  }

  has(member: T): boolean {
    return this.#set?.has(member) ?? false;
  }

  add(member: T): this {
    this.#set ??= new Set();
    this.#set.add(member);
    return this;
  }

  delete(member: T): boolean {
    return this.#set?.delete(member) ?? false;
  }

  clear(): void {
    this.#set?.clear();
  }

  [Symbol.iterator](): IterableIterator<T> {
    return (this.#set ?? NONE).values();
  }
}

/** A map that holds its first entry in place. A loop over it does not see entries that are added meanwhile. */
export class SmallMap<K extends object | string | number, V> implements Iterable<[K, V]> {
  #key: K | undefined;
  #value: V | undefined;
  #map: Map<K, V> | undefined;

  get size(): number {
    return this.#map?.size ?? (this.#key === undefined ? 0 : 1);
  }

  has(key: K): boolean {
    return this.#map ? this.#map.has(key) : this.#key !== undefined && key === this.#key;
  }

  get(key: K): V | undefined {
    return this.#map ? this.#map.get(key) : key === this.#key ? this.#value : undefined;
  }

  set(key: K, value: V): this {
    if (this.#map) this.#map.set(key, value);
    else if (this.#key === undefined || this.#key === key) {
      this.#key = key;
      this.#value = value;
    } else {
      const map = new Map<K, V>().set(this.#key, this.#value as V).set(key, value);
      this.clear();
      this.#map = map;
    }
    return this;
  }

  delete(key: K): boolean {
    if (this.#map) return this.#map.delete(key);
    if (!this.has(key)) return false;
    this.clear();
    return true;
  }

  clear(): void {
    this.#map?.clear();
    this.#key = undefined;
    this.#value = undefined;
  }

  /** Unlike a loop, it makes no garbage. */
  forEach(visit: (value: V, key: K) => void): void {
    if (this.#map) this.#map.forEach(visit);
    else if (this.#key !== undefined) visit(this.#value as V, this.#key);
  }

  keys(): IterableIterator<K> {
    return this.#map?.keys() ?? (this.#key === undefined ? NONE : [this.#key]).values();
  }

  values(): IterableIterator<V> {
    return this.#map?.values() ?? (this.#key === undefined ? NONE : [this.#value as V]).values();
  }

  [Symbol.iterator](): IterableIterator<[K, V]> {
    return this.#map?.entries() ?? (this.#key === undefined ? NONE : [[this.#key, this.#value] as [K, V]]).values();
  }
}
