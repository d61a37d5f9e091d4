// When a result would need more than 38 digits, SQL Server silently drops digits after the point.
import { UnsupportedQueryError } from '../../errors.js';
import type { CallNode } from '../../sql/tree.js';
import { decimalType, type SqlType, wholeDigits } from '../../values/types.js';
import { convertTo, MOST_DIGITS } from './types.js';

/** A product or a quotient keeps at least this many digits after the point. */
const SURE_SCALE = 6;

const digitsOf = (type: SqlType): number => Math.min(type.precision, MOST_DIGITS);

function wouldRound(): never {
  throw new UnsupportedQueryError(
    `SQL Server computes with ${MOST_DIGITS} digits, and would round this product or quotient. Cast the operands to fewer digits after the point, or to real().`,
  );
}

function quotient({ type, args: [{ type: left }, { type: right }] }: CallNode, a: string, b: string): string {
  if (type.scale < SURE_SCALE) return `${convertTo(decimalType(left.precision, left.scale), a)} / ${b}`;
  // The server truncates a quotient, so rounding it afterwards is exact if it has one digit to spare.
  const scale = Math.max(left.scale, type.scale);
  const spare = Math.min(scale + digitsOf(right) + 1, MOST_DIGITS - wholeDigits(left) - right.scale);
  if (spare <= type.scale) wouldRound();
  return `${convertTo(decimalType(wholeDigits(left) + scale, scale), a)} / ${b}`;
}

/** Exact arithmetic on decimals. For a division, `b` is already NULL where it was zero. */
export function decimalArithmetic(node: CallNode, a: string, b: string): string {
  const { op, type, args } = node;
  switch (op) {
    case 'plus':
    case 'minus': {
      const operand = (sql: string) => (type.precision > MOST_DIGITS ? convertTo(type, sql) : sql);
      return convertTo(type, `${operand(a)} ${op === 'plus' ? '+' : '-'} ${operand(b)}`);
    }
    case 'times':
      if (type.scale > SURE_SCALE && digitsOf(args[0].type) + digitsOf(args[1].type) >= MOST_DIGITS) wouldRound();
      return convertTo(type, `${a} * ${b}`);
    case 'intDiv':
      return convertTo(type, `${a} / ${b}`);
    case 'mod':
      return convertTo(type, `${a} % ${b}`);
    default:
      return convertTo(type, quotient(node, a, b));
  }
}
