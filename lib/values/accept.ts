import { InvalidValueError } from '../errors.js';
import { isPlainObject } from '../support.js';
import { countWholeDigits, formatDecimal, isNumeral, toDecimal } from './decimal.js';
import { type SqlType, typeLabel, wholeDigits } from './types.js';

const UUID_FORM = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const DATE_FORM = /^\d{4}-\d{2}-\d{2}$/;
const EARLIEST = Date.parse('0001-01-01T00:00:00.000Z');
const LATEST = Date.parse('9999-12-31T23:59:59.999Z');
const MAX_JSON_DEPTH = 30;

export const isUuid = (text: string): boolean => UUID_FORM.test(text);
export const isInt64 = (value: bigint): boolean => BigInt.asIntN(64, value) === value;

/** Says what kind of value this is without showing it: messages hold no values. */
export function describeValue(value: unknown): string {
  if (value === undefined || value === null) return String(value);
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) return String(value);
    if (Number.isSafeInteger(value)) return 'a number';
    return Number.isInteger(value) ? 'a number outside the safe range' : 'a fractional number';
  }
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? 'an invalid Date' : 'a Date';
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

function refuse(subject: string, wanted: string, value: unknown): never {
  throw new InvalidValueError(`${subject} takes ${wanted}, but got ${describeValue(value)}.`);
}

/** Checks a value that is not NULL against a type, and gives it in the type's one JavaScript form. */
export function accept(type: SqlType, value: unknown, subject: string): unknown {
  switch (type.name) {
    case 'integer':
      // Adding zero turns -0, which no engine keeps, into 0.
      return Number.isSafeInteger(value)
        ? (value as number) + 0
        : refuse(subject, 'a whole number in the safe range', value);
    case 'bigint':
      if (Number.isSafeInteger(value)) return BigInt(value as number);
      return typeof value === 'bigint' && isInt64(value) ? value : refuse(subject, 'a bigint that fits 64 bits', value);
    case 'real':
      return Number.isFinite(value) ? (value as number) + 0 : refuse(subject, 'a finite number', value);
    case 'decimal':
      return acceptDecimal(type, value, subject);
    case 'boolean':
      return typeof value === 'boolean' ? value : refuse(subject, 'true or false', value);
    case 'text':
      return acceptText(type, value, subject);
    case 'uuid':
      return typeof value === 'string' && isUuid(value)
        ? value.toLowerCase()
        : refuse(subject, 'a UUID in its 36-character form', value);
    case 'timestamp':
      return value instanceof Date && isInRange(value.getTime())
        ? value
        : refuse(subject, 'a valid Date in the years 1 to 9999', value);
    case 'date':
      return isCalendarDate(value) ? value : refuse(subject, "a real date written 'YYYY-MM-DD'", value);
    case 'json':
      checkJson(value, subject, 0);
      return value;
    case 'bytes':
      if (!(value instanceof Uint8Array)) refuse(subject, 'a Uint8Array', value);
      return value.constructor === Uint8Array ? value : new Uint8Array(value.buffer, value.byteOffset, value.length);
    case 'unknown':
      return value;
  }
}

const isInRange = (time: number): boolean => time >= EARLIEST && time <= LATEST;

function isCalendarDate(value: unknown): boolean {
  if (typeof value !== 'string' || !DATE_FORM.test(value)) return false;
  const time = Date.parse(value);
  return isInRange(time) && new Date(time).toISOString().startsWith(value);
}

const FORMATTED = /^(?:-?[1-9]\d*|0)(?:\.(\d+))?$/;

function acceptDecimal(type: SqlType, value: unknown, subject: string): string {
  const match = typeof value === 'string' ? FORMATTED.exec(value) : null;
  let text: string;
  if (match && (match[1]?.length ?? 0) === type.scale) text = match[0];
  else if (isNumeral(value)) text = formatDecimal(toDecimal(value), type.scale);
  else refuse(subject, 'a decimal numeral, as a string or a number', value);
  if (countWholeDigits(text) > wholeDigits(type)) {
    throw new InvalidValueError(
      `${subject} is a ${typeLabel(type)}, and the value has more than ${wholeDigits(type)} digits before the point. Use a smaller value or a wider column.`,
    );
  }
  return text;
}

function checkCharacters(text: string, subject: string): void {
  if (text.includes('\0'))
    throw new InvalidValueError(`${subject} cannot hold a NUL character. Remove it, or use a bytes() column.`);
  if (!text.isWellFormed())
    throw new InvalidValueError(`${subject} cannot hold half of a surrogate pair. Mend the text with toWellFormed().`);
}

export function countCodePoints(text: string): number {
  let count = text.length;
  for (let i = 0; i < text.length; i++) if ((text.charCodeAt(i) & 0xfc00) === 0xdc00) count--;
  return count;
}

function acceptText(type: SqlType, value: unknown, subject: string): string {
  if (typeof value !== 'string') refuse(subject, 'a string', value);
  if (type.values && !type.values.includes(value)) {
    throw new InvalidValueError(`${subject} takes one of ${type.values.map((member) => `'${member}'`).join(', ')}.`);
  }
  checkCharacters(value, subject);
  if (type.length !== undefined && value.length > type.length && countCodePoints(value) > type.length) {
    throw new InvalidValueError(
      `${subject} holds at most ${type.length} characters. Shorten the text, or declare a greater length.`,
    );
  }
  return value;
}

/** JSON.stringify would drop or change these values without a word. */
function checkJson(value: unknown, subject: string, depth: number): void {
  if (depth > MAX_JSON_DEPTH)
    throw new InvalidValueError(`${subject} takes JSON without cycles, nested at most ${MAX_JSON_DEPTH} deep.`);
  if (typeof value === 'string') checkCharacters(value, subject);
  else if (Array.isArray(value)) for (const item of value) checkJson(item, subject, depth + 1);
  else if (isPlainObject(value)) {
    for (const [key, item] of Object.entries(value)) {
      checkCharacters(key, subject);
      checkJson(item, subject, depth + 1);
    }
  } else if (value !== null && typeof value !== 'boolean' && !Number.isFinite(value)) {
    refuse(subject, 'JSON: plain objects, arrays, strings, finite numbers, booleans and null', value);
  }
}
