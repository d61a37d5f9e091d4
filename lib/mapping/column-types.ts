import { countCodePoints } from '../values/accept.js';
import {
  BIGINT,
  BOOLEAN,
  BYTES,
  DATE,
  decimalType,
  INTEGER,
  JSON_TYPE,
  MAX_SCALE,
  REAL,
  TEXT,
  TIMESTAMP,
  UUID,
} from '../values/types.js';
import { Column } from './column.js';

/** The most digits that a column holds on every engine. */
const MAX_COLUMN_PRECISION = 38;

/** A 64-bit column read as a `number`. A value outside the safe range is an error, never rounded. */
export const integer = (): Column<number, 'number'> => new Column({ type: INTEGER });

/** A 64-bit column read as a `bigint`. */
export const bigint = (): Column<bigint, 'bigint'> => new Column({ type: BIGINT });

/** A finite double. */
export const real = (): Column<number, 'number'> => new Column({ type: REAL });

/** `true` or `false`. */
export const boolean = (): Column<boolean, 'boolean'> => new Column({ type: BOOLEAN });

/** A UUID in lower case. `generated()` makes version 7. */
export const uuid = (): Column<string, 'other'> => new Column({ type: UUID });

/** A moment in UTC, to the millisecond. */
export const timestamp = (): Column<Date, 'other'> => new Column({ type: TIMESTAMP });

/** A day, written 'YYYY-MM-DD'. */
export const date = (): Column<string, 'other'> => new Column({ type: DATE });

/** Any JSON value. Changes inside it are saved. */
export const json = <T = unknown>(): Column<T, 'json'> => new Column({ type: JSON_TYPE });

/** Binary data. */
export const bytes = (): Column<Uint8Array, 'other'> => new Column({ type: BYTES });

/** An exact number, read as a string with `scale` digits after the point. */
export function decimal(precision: number, scale: number): Column<string, 'decimal'> {
  const inRange = (n: number, low: number, high: number) => Number.isInteger(n) && n >= low && n <= high;
  const valid = inRange(precision, 1, MAX_COLUMN_PRECISION) && inRange(scale, 0, Math.min(precision, MAX_SCALE));
  const problem = `needs decimal(precision, scale) with a precision of 1 to ${MAX_COLUMN_PRECISION}, and a scale of at most ${MAX_SCALE} that is no greater.`;
  return new Column(valid ? { type: decimalType(precision, scale) } : { type: TEXT, problem });
}

/** Options of `text()`. */
export interface TextOptions {
  /** The most code points that a value may have. In a key the default is 255; otherwise there is no limit. */
  readonly length?: number;
  /** `'native'` declares an existing column in another collation. It is then never compared in JavaScript. */
  readonly collation?: 'binary' | 'native';
}

/** Text, compared and sorted by code point. */
export function text(options: TextOptions = {}): Column<string, 'text'> {
  const { length, collation = 'binary', ...unknown } = options;
  const valid =
    typeof options === 'object' &&
    (length === undefined || (Number.isInteger(length) && length > 0)) &&
    ['binary', 'native'].includes(collation);
  if (!valid || Object.keys(unknown).length > 0) {
    return new Column({
      type: TEXT,
      problem: "needs text({ length, collation }) with a length above 0 and the collation 'binary' or 'native'.",
    });
  }
  return new Column({
    type: length === undefined && collation === 'binary' ? TEXT : { ...TEXT, length, native: collation === 'native' },
  });
}

/** One of the given strings. It is stored, compared and sorted as text. */
export function enumOf<const V extends readonly string[]>(values: V): Column<V[number], 'text'> {
  const valid =
    Array.isArray(values) &&
    values.length > 0 &&
    values.every((value) => typeof value === 'string' && !value.includes('\0'));
  if (!valid) return new Column({ type: TEXT, problem: 'needs enumOf() with a list of at least one string.' });
  return new Column({ type: { ...TEXT, values: [...values], length: Math.max(64, ...values.map(countCodePoints)) } });
}
