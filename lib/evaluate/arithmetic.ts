import { InvalidValueError } from '../errors.js';
import { isInt64 } from '../values/accept.js';
import { formatDecimal, toDecimal, truncate } from '../values/decimal.js';
import type { SqlType } from '../values/types.js';

export type ArithmeticOperator = 'plus' | 'minus' | 'times' | 'div' | 'intDiv' | 'mod' | 'decimalDiv';
type Binary = (a: unknown, b: unknown) => unknown;

export function outOfRange(): InvalidValueError {
  return new InvalidValueError(
    'A computed number is outside the range of its type. Cast an operand to bigint() or a decimal().',
  );
}

/**
 * A whole number as an expression of `type` holds it. The engines compute `integer` in 64 bits, so a step
 * in between may pass the safe range; it is a bigint until it is back, and an error only as a final result.
 */
export function wholeNumber(value: bigint, type: SqlType): number | bigint {
  if (!isInt64(value)) throw outOfRange();
  return type.name === 'integer' && Number.isSafeInteger(Number(value)) ? Number(value) : value;
}

export function finiteNumber(value: number): number {
  if (!Number.isFinite(value)) throw outOfRange();
  return value + 0;
}

function realOperation(op: ArithmeticOperator): (a: number, b: number) => number | null {
  if (op === 'plus') return (a, b) => a + b;
  if (op === 'minus') return (a, b) => a - b;
  if (op === 'times') return (a, b) => a * b;
  if (op === 'mod') return (a, b) => (b === 0 ? null : a % b);
  return op === 'intDiv' ? (a, b) => (b === 0 ? null : (a - (a % b)) / b) : (a, b) => (b === 0 ? null : a / b);
}

function wholeOperation(op: ArithmeticOperator, a: bigint, b: bigint): bigint | null {
  if (op === 'plus') return a + b;
  if (op === 'minus') return a - b;
  if (op === 'times') return a * b;
  if (b === 0n) return null;
  return op === 'mod' ? a % b : a / b;
}

export function decimalOperation(op: ArithmeticOperator, type: SqlType, left: unknown, right: unknown): unknown {
  const [a, b] = [toDecimal(left), toDecimal(right)];
  if (op === 'plus' || op === 'minus' || op === 'times') return formatDecimal(a[op](b), type.scale);
  if (b.eq(0)) return null;
  if (op === 'intDiv') return wholeNumber(truncate(a.div(b)), type);
  return formatDecimal(op === 'mod' ? a.mod(b) : a.div(b), type.scale);
}

/** The operation on two values that are not NULL. */
export function arithmeticFor(op: ArithmeticOperator, type: SqlType, operands: readonly SqlType[]): Binary {
  if (type.name === 'decimal' || operands.some((operand) => operand.name === 'decimal'))
    return (a, b) => decimalOperation(op, type, a, b);
  const onNumbers = realOperation(op);
  if (type.name === 'real') {
    return (a, b) => {
      const result = onNumbers(a as number, b as number);
      return result === null ? null : finiteNumber(result);
    };
  }
  return (a, b) => {
    if (type.name === 'integer' && typeof a === 'number' && typeof b === 'number') {
      const quick = onNumbers(a, b);
      if (quick === null) return null;
      if (Number.isSafeInteger(quick)) return quick + 0;
    }
    const exact = wholeOperation(op, BigInt(a as number), BigInt(b as number));
    return exact === null ? null : wholeNumber(exact, type);
  };
}

export function absolute(value: unknown, type: SqlType): unknown {
  if (typeof value === 'string') return value[0] === '-' ? value.slice(1) : value;
  return typeof value === 'bigint' ? wholeNumber(value < 0n ? -value : value, type) : Math.abs(value as number);
}
