import type { SqlType } from '../../values/types.js';
import { encodeValue } from '../encode.js';

/** A double keeps every decimal of up to 15 digits apart and in order, so those are stored as REAL. */
const DIGITS_IN_A_DOUBLE = 15;

/** A decimal that is kept as text, and compared through a sort key. */
export function isWideDecimal(type: SqlType): boolean {
  return type.name === 'decimal' && type.precision > DIGITS_IN_A_DOUBLE;
}

export function encodeForSqlite(value: unknown, type: SqlType): unknown {
  if (type.name === 'boolean') return value ? 1 : 0;
  return type.name === 'decimal' && !isWideDecimal(type) ? Number(value) : encodeValue(value, type);
}

/** A type as an argument of one of our SQL functions. */
export function typeArgument({ name, precision, scale, length }: SqlType): string {
  if (name === 'decimal') return `'decimal ${precision} ${scale}'`;
  return length === undefined ? `'${name}'` : `'${name} ${length}'`;
}

export function parseTypeArgument(text: string): SqlType {
  const [name, first, second] = text.split(' ');
  if (name === 'decimal') return { name, precision: Number(first), scale: Number(second) };
  return {
    name: name as SqlType['name'],
    precision: 0,
    scale: 0,
    length: first === undefined ? undefined : Number(first),
  };
}
