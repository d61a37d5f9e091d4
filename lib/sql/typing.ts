import { InvalidStatementError, InvalidValueError } from '../errors.js';
import { accept, describeValue } from '../values/accept.js';
import { copyValue } from '../values/copy.js';
import { isNumeral, typeOfNumeral } from '../values/decimal.js';
import {
  BIGINT,
  BOOLEAN,
  BYTES,
  decimalType,
  INTEGER,
  isExact,
  isNumeric,
  isWhole,
  JSON_TYPE,
  MAX_PRECISION,
  MAX_SCALE,
  NATIVE_TEXT,
  REAL,
  type SqlType,
  TEXT,
  TIMESTAMP,
  typeLabel,
  UNKNOWN,
  unconstrained,
  wholeDigits,
} from '../values/types.js';
import { call, isCall, value } from './nodes.js';
import type { Comparison, Expr, ValueNode } from './tree.js';

function typeOfValue(content: unknown): SqlType {
  if (typeof content === 'number') return Number.isSafeInteger(content) ? INTEGER : REAL;
  if (typeof content === 'bigint') return BIGINT;
  if (typeof content === 'boolean') return BOOLEAN;
  if (typeof content === 'string') return TEXT;
  if (content instanceof Date) return TIMESTAMP;
  return content instanceof Uint8Array ? BYTES : JSON_TYPE;
}

function decimalLiteralType(content: unknown, subject: string): SqlType {
  if (!isNumeral(content))
    throw new InvalidValueError(`${subject} takes a decimal numeral, but got ${describeValue(content)}.`);
  const type = typeOfNumeral(content);
  if (type.scale > MAX_SCALE)
    throw new InvalidValueError(`${subject} takes at most ${MAX_SCALE} digits after the point. Round the value.`);
  return type;
}

/** The type in which a value meets an expression of type `beside`. It is never rounded or cut to match. */
function literalType(content: unknown, beside: SqlType, subject: string): SqlType {
  if (beside.name === 'unknown') return typeOfValue(content);
  if (beside.name === 'decimal') return decimalLiteralType(content, subject);
  if (isWhole(beside) && Number.isFinite(content) && !Number.isInteger(content)) return REAL;
  return beside.length === undefined || beside.values ? beside : unconstrained(beside);
}

export function literalBeside(content: unknown, beside: SqlType, subject: string): ValueNode {
  if (content === undefined) throw new InvalidValueError(`${subject} got undefined. Pass a value, or null for NULL.`);
  if (content === null) return value(beside, null);
  const type = literalType(content, beside, subject);
  return value(type, copyValue(accept(type, content, subject)));
}

/** The type that holds the values of both. */
export function commonType(a: SqlType, b: SqlType, subject: string): SqlType {
  if (a === b) return a;
  if (a.name === 'unknown') return unconstrained(b);
  if (b.name === 'unknown') return unconstrained(a);
  if (isNumeric(a) && isNumeric(b)) {
    if (a.name === 'real' || b.name === 'real') return REAL;
    if (isWhole(a) && isWhole(b)) return a.name === b.name ? a : BIGINT;
    const scale = Math.max(a.scale, b.scale);
    return decimalType(Math.max(wholeDigits(a), wholeDigits(b)) + scale, scale);
  }
  if (a.name !== b.name) {
    throw new InvalidStatementError(
      `${subject} mixes ${typeLabel(a)} and ${typeLabel(b)}. Convert one side with cast().`,
    );
  }
  if (a.name !== 'text') return a;
  return a.native || b.native ? NATIVE_TEXT : TEXT;
}

export function isSameType(a: SqlType, b: SqlType): boolean {
  return a.name === b.name && a.precision === b.precision && a.scale === b.scale;
}

/** Converts to a type that holds every value of the expression's own. */
export function widen(expr: Expr, type: SqlType): Expr {
  if (isSameType(expr.type, type)) return expr;
  if (expr.kind === 'value' && expr.value === null) return value(type, null);
  return expr.type.name === 'unknown' ? { ...expr, type } : call('cast', type, [expr]);
}

export function unify(exprs: readonly Expr[], subject: string): { type: SqlType; exprs: Expr[] } {
  const type = unconstrained(exprs.reduce((common, expr) => commonType(common, expr.type, subject), UNKNOWN));
  return { type, exprs: exprs.map((expr) => widen(expr, type)) };
}

export function requireComparable(type: SqlType, subject: string): void {
  if (type.name === 'json') {
    throw new InvalidStatementError(
      `${subject} cannot compare, sort or group JSON. Use a part of it: cast(column.at('key'), text()).`,
    );
  }
}

/** Makes one side of a comparison ready. Exact numbers compare as they are, which keeps indexes usable. */
export function comparand(expr: Expr, other: SqlType, subject: string): Expr {
  const common = commonType(expr.type, other, subject);
  requireComparable(common, subject);
  return common.name === 'real' && isExact(expr.type) ? widen(expr, REAL) : expr;
}

export function compare(op: Comparison, left: Expr, right: Expr, subject: string): Expr {
  return call(op, BOOLEAN, [comparand(left, right.type, subject), comparand(right, left.type, subject)]);
}

export function requireType(expr: Expr, test: (type: SqlType) => boolean, wanted: string, subject: string): Expr {
  if (expr.type.name === 'unknown' || test(expr.type)) return expr;
  throw new InvalidStatementError(
    `${subject} needs ${wanted}, but the expression is ${typeLabel(expr.type)}. Convert it with cast().`,
  );
}

export const requireNumber = (expr: Expr, subject: string): Expr => requireType(expr, isNumeric, 'a number', subject);
export const requireText = (expr: Expr, subject: string): Expr =>
  requireType(expr, (type) => type.name === 'text', 'text', subject);

export function requireCondition(expr: Expr, subject: string): Expr {
  return widen(
    requireType(expr, (type) => type.name === 'boolean', 'a condition', subject),
    BOOLEAN,
  );
}

export type Arithmetic = 'plus' | 'minus' | 'times' | 'div' | 'intDiv' | 'mod';

export function arithmetic(op: Arithmetic, first: Expr, second: Expr, subject: string): Expr {
  const [a, b] = [requireNumber(first, subject).type, requireNumber(second, subject).type];
  const common = commonType(a, b, subject);
  if (op === 'div') return call(op, REAL, [castTo(first, REAL, subject), castTo(second, REAL, subject)]);
  if (a.name === 'unknown' || b.name === 'unknown') return call(op, UNKNOWN, [first, second]);
  if (common.name === 'real') return realArithmetic(op, widen(first, REAL), widen(second, REAL));
  if (common.name !== 'decimal') return call(op, common, [first, second]);
  if (op === 'intDiv') return call(op, INTEGER, [first, second]);
  if (op !== 'times') return call(op, decimalType(common.precision + 1, common.scale), [first, second]);
  if (a.scale + b.scale > MAX_SCALE) {
    throw new InvalidStatementError(
      `${subject} would have more than ${MAX_SCALE} digits after the point. Round a factor with cast().`,
    );
  }
  return call(op, decimalType(a.precision + b.precision, a.scale + b.scale), [first, second]);
}

/** Engines differ on the remainder of reals, so it is spelt out from operations on which they agree. */
function realArithmetic(op: Arithmetic, a: Expr, b: Expr): Expr {
  if (op !== 'intDiv' && op !== 'mod') return call(op, REAL, [a, b]);
  const quotient = call('cast', INTEGER, [call('div', REAL, [a, b])]);
  return op === 'intDiv' ? quotient : call('minus', REAL, [a, call('times', REAL, [widen(quotient, REAL), b])]);
}

const NUMBERS = ['integer', 'bigint', 'real', 'decimal'];

/** The conversions that give one result on every engine. */
const CASTS: Readonly<Record<string, readonly string[]>> = {
  integer: [...NUMBERS, 'text', 'boolean'],
  bigint: [...NUMBERS, 'text', 'boolean'],
  decimal: [...NUMBERS, 'text'],
  real: NUMBERS,
  boolean: ['integer', 'text'],
  text: NUMBERS,
  uuid: ['text'],
  timestamp: ['date', 'text'],
  date: ['timestamp', 'text'],
  json: ['integer', 'real', 'text', 'boolean'],
};

/** The exact number that a cast to real was made from. */
function exactOperand(expr: Expr): Expr | undefined {
  return isCall(expr, 'cast') && isExact(expr.args[0].type) ? expr.args[0] : undefined;
}

export function castTo(expr: Expr, target: SqlType, subject: string): Expr {
  const from = expr.type;
  if (isSameType(from, target)) return expr;
  if (expr.kind === 'value' && expr.value === null) return value(target, null);
  if (from.name !== 'unknown' && !CASTS[from.name]?.includes(target.name)) {
    const remedy =
      from.name === 'real' && target.name === 'text' ? 'Cast it to a decimal first.' : 'Use a sql fragment.';
    throw new InvalidStatementError(
      `${subject} cannot convert ${typeLabel(from)} to ${typeLabel(target)} with one result on every engine. ${remedy}`,
    );
  }
  if (target.name !== 'decimal') return call('cast', unconstrained(target), [expr]);
  // A cast rounds to the scale and keeps every whole digit.
  const type = decimalType(isExact(from) ? wholeDigits(from) + 1 + target.scale : MAX_PRECISION, target.scale);
  const operands = isCall(expr, 'div') ? expr.args.map(exactOperand) : [];
  if (operands[0] && operands[1]) return call('decimalDiv', type, [operands[0], operands[1]]);
  return call('cast', type, [expr]);
}

/** A computed value for a column. Only what loses nothing is converted, except that decimals round to their scale. */
export function assignable(expr: Expr, type: SqlType, subject: string): Expr {
  const from = expr.type;
  let converted = expr;
  if (from.name !== 'unknown') {
    const fits =
      isNumeric(from) && isNumeric(type)
        ? !isWhole(type) || (isExact(from) && from.scale === 0)
        : from.name === type.name;
    if (!fits)
      throw new InvalidValueError(
        `${subject} is ${typeLabel(type)}, and cannot take ${typeLabel(from)}. Convert the expression with cast().`,
      );
    const needsNoRounding = from.name === 'decimal' && type.name === 'decimal' && from.scale === type.scale;
    if (!needsNoRounding) converted = castTo(expr, type, subject);
  }
  return { kind: 'fit', type, args: [converted], subject };
}
