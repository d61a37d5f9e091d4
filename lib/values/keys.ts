import { toHex } from './copy.js';
import { canonicalExact } from './decimal.js';
import type { SqlType } from './types.js';

/** A primitive that is equal for equal values of one type, to look things up in a Map. */
export type Key = string | number | bigint | boolean | null;

export function keyOfValue(value: unknown): Key {
  if (typeof value !== 'object' || value === null) return value as Key;
  if (value instanceof Date) return value.getTime();
  return value instanceof Uint8Array ? toHex(value) : JSON.stringify(value);
}

/** No text holds a NUL, so it can part the members. */
export function keyOfValues(values: readonly unknown[]): Key {
  if (values.length === 1) return keyOfValue(values[0]);
  let key = '';
  for (const value of values) key += value === null ? 'n\0' : `v${keyOfValue(value)}\0`;
  return key;
}

export function keyAt(row: readonly unknown[], indexes: readonly number[]): Key {
  return indexes.length === 1 ? keyOfValue(row[indexes[0]]) : keyOfValues(indexes.map((index) => row[index]));
}

/** Keys for values that are compared as `types`, where 2, 2n and '2.00' may all be one number. */
export function comparisonKey(types: readonly SqlType[]): (values: readonly unknown[]) => Key {
  const mixed = types.map((type) => type.name === 'decimal' || type.name === 'bigint');
  if (!mixed.includes(true)) return keyOfValues;
  return (values) =>
    keyOfValues(values.map((value, i) => (mixed[i] && value !== null ? canonicalExact(value) : value)));
}
