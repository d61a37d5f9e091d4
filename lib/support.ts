import type { ErrorClass } from './errors.js';

export function getOrCreate<K, V>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  create: () => V,
): V {
  let value = map.get(key);
  if (value === undefined) {
    value = create();
    map.set(key, value);
  }
  return value;
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

export function* chunks<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

export function unique<T>(items: Iterable<T>): T[] {
  return [...new Set(items)];
}

/** `push(...items)` overflows the stack on long lists. */
export function append<T>(target: T[], items: Iterable<T>): void {
  for (const item of items) target.push(item);
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

/** A misspelt option must not pass for an absent one. */
export function checkOptions(options: unknown, known: readonly string[], subject: string, Failure: ErrorClass): void {
  if (typeof options !== 'object' || options === null)
    throw new Failure(`The options of ${subject} must be an object.`);
  for (const key in options) {
    if (!known.includes(key))
      throw new Failure(`${subject} has no option '${key}'. Its options are ${known.join(', ')}.`);
  }
}

/** Waits for all, so that nothing is left running, and then throws the first failure. */
export async function settleAll<T>(work: Iterable<Promise<T>>): Promise<T[]> {
  return (await Promise.allSettled(work)).map((outcome) => {
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  });
}

/** For a value that the surrounding code has already made sure of. */
export function present<T>(value: T | null | undefined): T {
  if (value === undefined || value === null)
    throw new Error('An internal invariant of shardwise does not hold. Please report this.');
  return value;
}

/** An empty list that costs nothing, for loops that run for every row. */
export const NONE: readonly never[] = [];

export function ignore(): void {}
