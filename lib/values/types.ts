export type TypeName =
  | 'integer'
  | 'bigint'
  | 'real'
  | 'decimal'
  | 'boolean'
  | 'text'
  | 'uuid'
  | 'timestamp'
  | 'date'
  | 'json'
  | 'bytes'
  | 'unknown';

/** The type of a column or an expression. `unknown` belongs to raw SQL and to a bare NULL. */
export interface SqlType {
  readonly name: TypeName;
  /** Digits in all, for exact numbers. */
  readonly precision: number;
  readonly scale: number;
  /** The most code points that a text may hold. */
  readonly length?: number;
  /** Text in a collation that only its database knows. */
  readonly native?: boolean;
  /** The members of an enumeration. */
  readonly values?: readonly string[];
}

export type Row = unknown[];

const plain = (name: TypeName, precision = 0): SqlType => ({ name, precision, scale: 0 });

export const INTEGER = plain('integer', 19);
export const BIGINT = plain('bigint', 19);
export const REAL = plain('real');
export const BOOLEAN = plain('boolean');
export const TEXT = plain('text');
export const NATIVE_TEXT: SqlType = { ...TEXT, native: true };
export const UUID = plain('uuid');
export const TIMESTAMP = plain('timestamp');
export const DATE = plain('date');
export const JSON_TYPE = plain('json');
export const BYTES = plain('bytes');
export const UNKNOWN = plain('unknown');

/** The widest decimals that every engine computes with. */
export const MAX_PRECISION = 65;
export const MAX_SCALE = 30;

export function decimalType(precision: number, scale: number): SqlType {
  return { name: 'decimal', precision: Math.max(1, scale, Math.min(precision, MAX_PRECISION)), scale };
}

export const isWhole = (type: SqlType): boolean => type.name === 'integer' || type.name === 'bigint';
export const isExact = (type: SqlType): boolean => isWhole(type) || type.name === 'decimal';
export const isNumeric = (type: SqlType): boolean => isExact(type) || type.name === 'real';
export const wholeDigits = (type: SqlType): number => type.precision - type.scale;

/** Values of these types can change without an assignment. */
export const isMutable = (type: SqlType): boolean =>
  type.name === 'timestamp' || type.name === 'json' || type.name === 'bytes';

/** The type without the limits that only a stored value must keep. */
export function unconstrained(type: SqlType): SqlType {
  if (type.name !== 'text') return type;
  return type.native ? NATIVE_TEXT : TEXT;
}

export function typeLabel(type: SqlType): string {
  return type.name === 'decimal' ? `decimal(${type.precision}, ${type.scale})` : type.name;
}
