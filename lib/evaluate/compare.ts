import { toBuffer } from '../values/copy.js';
import { compareExact } from '../values/decimal.js';
import type { Row, SqlType } from '../values/types.js';

/** Orders two values that are not NULL. */
export type Comparator = (a: unknown, b: unknown) => number;

/** JavaScript orders UTF-16 units, which puts characters past U+FFFF before U+E000. The engines order code points. */
function compareText(left: unknown, right: unknown): number {
  const [a, b] = [left as string, right as string];
  if (a === b) return 0;
  const shared = Math.min(a.length, b.length);
  for (let i = 0; i < shared; i++) {
    const x = a.charCodeAt(i);
    const y = b.charCodeAt(i);
    if (x === y) continue;
    return x >= 0xd800 && y >= 0xd800 ? liftSurrogate(x) - liftSurrogate(y) : x - y;
  }
  return a.length - b.length;
}

const liftSurrogate = (unit: number): number => (unit < 0xe000 ? unit + 0x2000 : unit - 0x800);

function compareNatural(a: unknown, b: unknown): number {
  return (a as number) < (b as number) ? -1 : (a as number) > (b as number) ? 1 : 0;
}

export function comparatorFor(type: SqlType): Comparator {
  switch (type.name) {
    case 'text':
      return compareText;
    case 'decimal':
      return compareExact;
    case 'timestamp':
      return (a, b) => (a as Date).getTime() - (b as Date).getTime();
    case 'bytes':
      return (a, b) => toBuffer(a as Uint8Array).compare(b as Uint8Array);
    default:
      return compareNatural;
  }
}

export interface SortKey {
  readonly index: number;
  readonly type: SqlType;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

export function rowComparator(keys: readonly SortKey[]): (a: Row, b: Row) => number {
  const comparators = keys.map((key) => comparatorFor(key.type));
  return (a, b) => {
    for (let i = 0; i < keys.length; i++) {
      const { index, descending, nullsFirst } = keys[i];
      const x = a[index];
      const y = b[index];
      if (x === y) continue;
      if (x === null || y === null) return (x === null) === nullsFirst ? -1 : 1;
      const order = comparators[i](x, y);
      if (order !== 0) return descending ? -order : order;
    }
    return 0;
  };
}
