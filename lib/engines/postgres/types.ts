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

const PARSERS: Readonly<Record<number, Parser>> = {
  16: (text) => text === 't',
  17: (text) => Buffer.from(text.slice(2), 'hex'),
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
