import BigLibrary from 'big.js';
import { decimalType, type SqlType } from './types.js';

// A constructor of our own, so that an application's big.js settings and ours stay apart.
const Big = BigLibrary();
Big.RM = Big.roundDown;
Big.DP = 40;

export type Decimal = BigLibrary;

const NUMERAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?$/i;

export function isNumeral(value: unknown): value is string | number | bigint {
  if (typeof value === 'string') return NUMERAL.test(value);
  return typeof value === 'bigint' || Number.isFinite(value);
}

/** A number stands for its shortest decimal form, so 0.1 is one tenth. */
export function toDecimal(value: unknown): Decimal {
  const text = String(value);
  return new Big(text[0] === '+' ? text.slice(1) : text);
}

/** Rounds half away from zero and writes exactly `scale` digits, never a negative zero. */
export function formatDecimal(value: Decimal, scale: number): string {
  return value.round(scale, Big.roundHalfUp).toFixed(scale);
}

export function truncate(value: Decimal): bigint {
  return BigInt(value.round(0, Big.roundDown).toFixed(0));
}

/** The digits before the point of a formatted decimal; a lone zero counts as none. */
export function countWholeDigits(text: string): number {
  const start = text[0] === '-' ? 1 : 0;
  if (text[start] === '0') return 0;
  const point = text.indexOf('.');
  return (point < 0 ? text.length : point) - start;
}

/** The narrowest type that holds a numeral as it is written. */
export function typeOfNumeral(value: string | number | bigint): SqlType {
  const text = toDecimal(value).toFixed();
  const written = typeof value === 'string' && !/e/i.test(value) ? value : text;
  const point = written.indexOf('.');
  const scale = point < 0 ? 0 : written.length - point - 1;
  return decimalType(countWholeDigits(text) + scale, scale);
}

/** Orders exact numbers in any of their JavaScript forms, without parsing them. */
export function compareExact(left: unknown, right: unknown): number {
  const a = canonicalExact(left);
  const b = canonicalExact(right);
  if (a === b) return 0;
  const negative = a[0] === '-';
  if (negative !== (b[0] === '-')) return negative ? -1 : 1;
  const order = countWholeDigits(a) - countWholeDigits(b) || (a < b ? -1 : 1);
  return negative ? -order : order;
}

/** One text for each exact number: no trailing zeros after the point. */
export function canonicalExact(value: unknown): string {
  const text = String(value);
  if (!text.includes('.')) return text;
  let end = text.length;
  while (text[end - 1] === '0') end--;
  return text.slice(0, text[end - 1] === '.' ? end - 1 : end);
}
