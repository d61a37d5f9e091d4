import type { Database } from 'better-sqlite3';
import { InvalidValueError, MultipleResultsError } from '../../errors.js';
import { type ArithmeticOperator, absolute, decimalOperation, outOfRange } from '../../evaluate/arithmetic.js';
import { castFor, jsonAt } from '../../evaluate/casts.js';
import { lowerCase, upperCase } from '../../evaluate/text.js';
import { getOrCreate } from '../../support.js';
import { accept } from '../../values/accept.js';
import { type Decimal, formatDecimal, toDecimal } from '../../values/decimal.js';
import { isWhole, MAX_SCALE, REAL, type SqlType, TEXT, typeLabel } from '../../values/types.js';
import { decoderFor } from '../decode.js';
import { encodeForSqlite, parseTypeArgument } from './encoding.js';

const types = new Map<string, { type: SqlType; decode: (raw: unknown) => unknown }>();

function typeNamed(text: unknown): { type: SqlType; decode: (raw: unknown) => unknown } {
  return getOrCreate(types, text as string, () => {
    const type = parseTypeArgument(text as string);
    return { type, decode: decoderFor(type) };
  });
}

/** better-sqlite3 makes a REAL of every number, so whole numbers go back as bigints. */
function result(value: unknown, type: SqlType): unknown {
  if (value === null) return null;
  const encoded = encodeForSqlite(value, type);
  return typeof encoded === 'number' && (isWhole(type) || type.name === 'boolean') ? BigInt(encoded) : encoded;
}

const KEY_DIGITS = 97;
const KEY_BIAS = 10n ** BigInt(KEY_DIGITS - 1);

/** Text of one length whose order is the numbers' order, whatever their scale. */
function decimalKey(value: unknown): string {
  return (BigInt(formatDecimal(toDecimal(value), MAX_SCALE).replace('.', '')) + KEY_BIAS)
    .toString()
    .padStart(KEY_DIGITS, '0');
}

function unscale(digits: unknown, scale: number, type: SqlType): unknown {
  return result(formatDecimal(toDecimal(`${digits}e-${scale}`), type.scale), type);
}

function convert(raw: unknown, sourceName: unknown, targetName: unknown): unknown {
  const { type: declared, decode } = typeNamed(sourceName);
  const target = typeNamed(targetName).type;
  const source = declared.name === 'unknown' ? (typeof raw === 'string' ? TEXT : REAL) : declared;
  // A whole number in the middle of an expression may be past the safe range.
  const value = typeof raw === 'bigint' && source.name !== 'boolean' && source.name !== 'decimal' ? raw : decode(raw);
  if (value === undefined) throw outOfRange();
  return result(castFor(source, target)(value), target);
}

function fit(raw: unknown, typeName: unknown, subject: unknown): unknown {
  const { type, decode } = typeNamed(typeName);
  const value = decode(raw);
  if (value === undefined)
    throw new InvalidValueError(
      `${subject} is ${typeLabel(type)}, and a computed value does not fit it. Nothing was changed.`,
    );
  return result(accept(type, value, subject as string), type);
}

/** What SQLite lacks, or does with another meaning, comes from the evaluator. Each gives NULL for a NULL argument. */
const SCALARS: Readonly<Record<string, (...args: unknown[]) => unknown>> = {
  shardwise_lower: (text) => lowerCase(String(text)),
  shardwise_upper: (text) => upperCase(String(text)),
  shardwise_cast: convert,
  shardwise_fit: fit,
  shardwise_real: (text) => Number(text),
  shardwise_decimal(op, a, b, typeName) {
    const { type } = typeNamed(typeName);
    return result(decimalOperation(op as ArithmeticOperator, type, a, b), type);
  },
  shardwise_decimal_abs: (text, typeName) => absolute(typeNamed(typeName).decode(text), typeNamed(typeName).type),
  shardwise_decimal_key: decimalKey,
  shardwise_decimal_of_key: (key, typeName) =>
    unscale(BigInt(key as string) - KEY_BIAS, MAX_SCALE, typeNamed(typeName).type),
  shardwise_unscale: (digits, typeName) => unscale(digits, typeNamed(typeName).type.scale, typeNamed(typeName).type),
  shardwise_json_at(json, path) {
    const part = jsonAt(JSON.parse(json as string), JSON.parse(path as string));
    return part === null ? null : JSON.stringify(part);
  },
};

export function registerFunctions(database: Database): void {
  const options = { deterministic: true, safeIntegers: true, varargs: true };
  for (const [name, apply] of Object.entries(SCALARS)) {
    database.function(name, options, (...args: unknown[]) => (args.includes(null) ? null : apply(...args)));
  }
  const add = (total: Decimal | null, term: unknown, sign: number) =>
    term === null
      ? total
      : toDecimal(term)
          .times(sign)
          .plus(total ?? 0);
  database.aggregate<Decimal | null>('shardwise_decimal_sum', {
    ...options,
    start: null,
    step: (total, term) => add(total, term, 1),
    inverse: (total, term) => add(total, term, -1),
    result: (total) => total?.toFixed() ?? null,
  });
  // SQLite would take the first row of a scalar subquery, where the other engines report the mistake.
  database.aggregate<unknown[]>('shardwise_only', {
    ...options,
    start: () => [],
    step(seen, value) {
      if (seen.push(value) > 1)
        throw new MultipleResultsError('A scalar subquery gave more than one row. Narrow it, or give it limit(1).');
    },
    result: (seen) => seen[0] ?? null,
  });
}
