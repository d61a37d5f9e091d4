import type { SqlType } from '../../values/types.js';
import { encodeValue } from '../encode.js';
import { formatMoment } from '../moments.js';

/** On varchar this compares by code point. The binary collations of nvarchar would put emoji before U+FFFD. */
export const BINARY_COLLATION = 'Latin1_General_100_BIN2_UTF8';
/** Its string functions take a surrogate pair as one character. */
const UNICODE_COLLATION = 'Latin1_General_100_CS_AS_SC';
export const MOST_DIGITS = 38;
export const LONGEST_VARCHAR = 8000;

const NAMES = {
  integer: 'bigint',
  bigint: 'bigint',
  real: 'float',
  boolean: 'bit',
  // uniqueidentifier would sort by its last group first.
  uuid: 'varchar(36)',
  timestamp: 'datetime2(3)',
  date: 'date',
  json: 'nvarchar(max)',
  bytes: 'varbinary(max)',
  unknown: 'nvarchar(max)',
};

export const quoteName = (name: string): string => `[${name.replaceAll(']', ']]')}]`;
export const isBinaryText = (type: SqlType): boolean => type.name === 'uuid' || (type.name === 'text' && !type.native);

/** The type that holds any value of an expression. A wider decimal than the server has overflows, and never rounds. */
export function typeName(type: SqlType): string {
  if (type.name === 'decimal') return `decimal(${Math.min(type.precision, MOST_DIGITS)}, ${type.scale})`;
  if (type.name === 'text') return type.native ? 'nvarchar(max)' : 'varchar(max)';
  return NAMES[type.name];
}

/** The collation comes before the cast, since it says which encoding the varchar gets. */
export function asBinaryText(text: string, name = 'varchar(max)'): string {
  return `CAST(${text} COLLATE ${BINARY_COLLATION} AS ${name})`;
}

export const asUnicode = (text: string): string => `CAST(${text} AS nvarchar(max)) COLLATE ${UNICODE_COLLATION}`;

/** LEN leaves out trailing spaces, so a character goes after them. */
export const lengthOf = (text: string): string => `(LEN(${asUnicode(text)} + N'.') - 1)`;

export function convertTo(type: SqlType, sql: string): string {
  return isBinaryText(type) ? asBinaryText(sql, typeName(type)) : `CAST(${sql} AS ${typeName(type)})`;
}

export const nullOf = (type: SqlType): string =>
  isBinaryText(type) ? asBinaryText('CAST(NULL AS nvarchar(1))', 'varchar(1)') : `CAST(NULL AS ${typeName(type)})`;

/** Decimals and moments go as text, since the driver would pass them through a double or the old datetime. */
export function encodeForMssql(value: unknown, type: SqlType): unknown {
  return type.name === 'timestamp' ? formatMoment(value as Date).slice(0, -1) : encodeValue(value, type);
}
