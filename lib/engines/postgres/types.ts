import type { SqlType } from '../../values/types.js';
import { parseMoment } from '../moments.js';

export const TYPE_NAMES: Readonly<Record<SqlType['name'], string>> = {
  integer: 'bigint',
  bigint: 'bigint',
  real: 'double precision',
  decimal: 'numeric',
  boolean: 'boolean',
  text: 'text',
  uuid: 'uuid',
  timestamp: 'timestamptz',
  date: 'date',
  json: 'jsonb',
  bytes: 'bytea',
  unknown: 'text',
};

type Parser = (text: string) => unknown;

const asText: Parser = (text) => text;
const asMoment: Parser = (text) => parseMoment(text) ?? text;

const unescapeByte = (_: string, code: string): string =>
  code === '\\' ? code : String.fromCharCode(Number.parseInt(code, 8));

/** The server's `bytea_output` chooses between hex and octal escapes. */
const asBytes: Parser = (text) =>
  text.startsWith('\\x')
    ? Buffer.from(text.slice(2), 'hex')
    : Buffer.from(text.replace(/\\(\\|[0-7]{3})/g, unescapeByte), 'latin1');

const PARSERS: Readonly<Record<number, Parser>> = {
  16: (text) => text === 't',
  17: asBytes,
  20: (text) => (text.length < 16 ? Number(text) : BigInt(text)),
  21: Number,
  23: Number,
  700: Number,
  701: Number,
  1114: asMoment,
  1184: asMoment,
};

/** Parsers for our connections alone: pg's own round large numbers, read dates as local, and can be changed by anyone. */
export const typeParsers = { getTypeParser: (oid: number): Parser => PARSERS[oid] ?? asText };
