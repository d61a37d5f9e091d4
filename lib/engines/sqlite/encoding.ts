import { toBuffer } from '../../values/copy.js';
import type { SqlType } from '../../values/types.js';
import { formatMoment } from '../moments.js';

/** A double keeps every decimal of up to 15 digits apart and in order, so those are stored as REAL. */
const DIGITS_IN_A_DOUBLE = 15;

/** A decimal that is kept as text, and compared through a sort key. */
export function isWideDecimal(type: SqlType): boolean {
  return type.name === 'decimal' && type.precision > DIGITS_IN_A_DOUBLE;
}

export function encodeForSqlite(value: unknown, type: SqlType): unknown {
  switch (type.name) {
    case 'boolean':
      return value ? 1 : 0;
    case 'decimal':
      return isWideDecimal(type) ? value : Number(value);
    case 'timestamp':
      return formatMoment(value as Date);
    case 'json':
      return JSON.stringify(value);
    case 'bytes':
      return toBuffer(value as Uint8Array);
    default:
      return value;
  }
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
