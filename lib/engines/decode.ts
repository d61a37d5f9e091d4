import { InvalidValueError } from '../errors.js';
import { formatDecimal, isNumeral, toDecimal } from '../values/decimal.js';
import { type Row, type SqlType, typeLabel } from '../values/types.js';
import { MOMENT, parseMoment } from './moments.js';

/** Gives undefined for a value that the type cannot hold. */
type Decoder = (raw: unknown) => unknown;

const WHOLE = /^-?\d+(\.0*)?$/;

function decodeInteger(raw: unknown): unknown {
  if (Number.isSafeInteger(raw)) return (raw as number) + 0;
  const number = typeof raw === 'bigint' || (typeof raw === 'string' && WHOLE.test(raw)) ? Number(raw) : undefined;
  return Number.isSafeInteger(number) ? (number as number) + 0 : undefined;
}

function decodeBigint(raw: unknown): unknown {
  if (typeof raw === 'bigint') return raw;
  if (Number.isSafeInteger(raw)) return BigInt(raw as number);
  return typeof raw === 'string' && WHOLE.test(raw) ? BigInt(raw.split('.')[0]) : undefined;
}

function decodeReal(raw: unknown): unknown {
  const number = typeof raw === 'number' || isNumeral(raw) ? Number(raw) : Number.NaN;
  return Number.isFinite(number) ? number + 0 : undefined;
}

function decimalDecoder({ scale }: SqlType): Decoder {
  const formatted = new RegExp(`^(?:-?[1-9]\\d*|0)${scale > 0 ? `\\.\\d{${scale}}` : ''}$`);
  const surelyExact = 10 ** (15 - scale);
  return (raw) => {
    if (typeof raw === 'string' && formatted.test(raw)) return raw;
    if (typeof raw === 'number' && Math.abs(raw) < surelyExact) {
      const text = raw.toFixed(scale);
      if (Number(text) === raw) return text;
    }
    return isNumeral(raw) ? formatDecimal(toDecimal(raw), scale) : undefined;
  };
}

function decodeJson(raw: unknown): unknown {
  try {
    return JSON.parse(raw instanceof Uint8Array ? Buffer.from(raw).toString() : String(raw));
  } catch {
    return undefined;
  }
}

function decodeUnknown(raw: unknown): unknown {
  if (typeof raw === 'bigint') return Number.isSafeInteger(Number(raw)) ? Number(raw) : raw;
  return raw instanceof Uint8Array ? new Uint8Array(raw) : raw;
}

/** Drivers differ in how they hand a value over, so each decoder takes every form that one of them uses. */
export function decoderFor(type: SqlType): Decoder {
  switch (type.name) {
    case 'integer':
      return decodeInteger;
    case 'bigint':
      return decodeBigint;
    case 'real':
      return decodeReal;
    case 'decimal':
      return decimalDecoder(type);
    case 'boolean':
      return (raw) => (typeof raw === 'boolean' ? raw : isNumeral(raw) ? Number(raw) !== 0 : undefined);
    case 'text':
    case 'uuid':
      return (raw) => (typeof raw === 'string' ? raw : typeof raw === 'object' ? undefined : String(raw));
    case 'timestamp':
      return (raw) => (raw instanceof Date ? raw : typeof raw === 'string' ? parseMoment(raw) : undefined);
    case 'date':
      return (raw) => (typeof raw === 'string' && MOMENT.test(raw) ? raw.slice(0, 10) : undefined);
    case 'json':
      return decodeJson;
    case 'bytes':
      return (raw) => (raw instanceof Uint8Array ? new Uint8Array(raw) : undefined);
    case 'unknown':
      return decodeUnknown;
  }
}

export interface ResultColumn {
  readonly label: string;
  readonly type: SqlType;
}

const decoders = new WeakMap<SqlType, Decoder>();

function cachedDecoder(type: SqlType): Decoder {
  let decoder = decoders.get(type);
  if (!decoder) {
    decoder = decoderFor(type);
    decoders.set(type, decoder);
  }
  return decoder;
}

/** Turns a driver's rows into JavaScript values, in place. */
export function decodeRows(rows: Row[], columns: readonly ResultColumn[], shard: string): void {
  if (rows.length === 0) return;
  for (let i = 0; i < columns.length; i++) {
    const decode = cachedDecoder(columns[i].type);
    for (const row of rows) {
      if (row[i] === null) continue;
      const value = decode(row[i]);
      if (value === undefined) throw unreadable(columns[i], shard);
      row[i] = value;
    }
  }
}

function unreadable({ label, type }: ResultColumn, shard: string): InvalidValueError {
  const remedy =
    type.name === 'integer'
      ? 'A whole number outside the safe range needs bigint().'
      : 'Mend the stored value, or declare the type that it has.';
  return new InvalidValueError(
    `Shard '${shard}' gave a value for ${label} that is no valid ${typeLabel(type)}. ${remedy}`,
    { shard },
  );
}
