import { formatDecimal, toDecimal, truncate } from '../values/decimal.js';
import { isWhole, type SqlType } from '../values/types.js';
import { finiteNumber, wholeNumber } from './arithmetic.js';

/** The text that converts to a number. It reads the same as a regular expression on every engine. */
export function numeralPattern(target: SqlType): string {
  return isWhole(target) ? '-?[0-9]{1,18}' : '-?[0-9]{1,30}([.][0-9]{1,30})?';
}

function toNumeric(value: unknown, target: SqlType): unknown {
  if (target.name === 'real') return finiteNumber(Number(value));
  if (target.name === 'decimal') return formatDecimal(toDecimal(value), target.scale);
  if (typeof value === 'string') return wholeNumber(truncate(toDecimal(value)), target);
  return wholeNumber(BigInt(typeof value === 'number' ? Math.trunc(value) : (value as bigint | boolean)), target);
}

function fromJson(value: unknown, target: SqlType): unknown {
  if (target.name === 'text') return typeof value === 'string' ? value : null;
  if (target.name === 'boolean') return typeof value === 'boolean' ? value : null;
  return typeof value === 'number' ? toNumeric(value, target) : null;
}

/** The conversion of a value that is not NULL. */
export function castFor(source: SqlType, target: SqlType): (value: unknown) => unknown {
  if (source.name === 'json') return (value) => fromJson(value, target);
  switch (target.name) {
    case 'text':
      return source.name === 'timestamp' ? (value) => (value as Date).toISOString() : String;
    case 'boolean':
      return (value) => Number(value) !== 0;
    case 'date':
      return (value) => (value as Date).toISOString().slice(0, 10);
    case 'timestamp':
      return (value) => new Date(`${value}T00:00:00.000Z`);
    default: {
      if (source.name !== 'text') return (value) => toNumeric(value, target);
      const numeral = new RegExp(`^${numeralPattern(target)}$`);
      return (value) => (numeral.test(value as string) ? toNumeric(value, target) : null);
    }
  }
}

/** The part of a JSON value at a path: a key reaches only into an object, and a position only into an array. */
export function jsonAt(json: unknown, path: readonly unknown[]): unknown {
  let part = json;
  for (const step of path) {
    if (typeof part !== 'object' || part === null || Array.isArray(part) !== (typeof step === 'number')) return null;
    if (!Object.hasOwn(part, step as string)) return null;
    part = (part as Record<string, unknown>)[step as string];
  }
  return part;
}
