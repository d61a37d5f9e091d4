import { toHex } from '../values/copy.js';
import type { Row, SqlType } from '../values/types.js';

/** Rows as one JSON parameter. Bytes go as hex, and numbers that JSON could round go as text. */
export function rowsAsJson(
  types: readonly SqlType[],
  rows: readonly Row[],
  encode: (value: unknown, type: SqlType) => unknown,
): string {
  const cell = (value: unknown, i: number) => {
    if (value === null) return null;
    const encoded = encode(value, types[i]);
    if (encoded instanceof Uint8Array) return toHex(encoded);
    const isFraction = typeof encoded === 'number' && (types[i].name === 'real' || types[i].name === 'decimal');
    return typeof encoded === 'bigint' || isFraction ? String(encoded) : encoded;
  };
  return JSON.stringify(rows.map((row) => row.map(cell)));
}

/** A JSON path in the syntax that SQL engines share. */
export function jsonPath(path: readonly unknown[]): string {
  return `$${path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${JSON.stringify(step)}`)).join('')}`;
}
