import { rowsOfList } from '../sql/nodes.js';
import type { CallNode, Comparison, Expr } from '../sql/tree.js';
import { commonType } from '../sql/typing.js';
import { findOwn } from '../sql/walk.js';
import { accept, countCodePoints } from '../values/accept.js';
import type { Row, SqlType } from '../values/types.js';
import { absolute, arithmeticFor } from './arithmetic.js';
import { castFor, jsonAt } from './casts.js';
import { comparatorFor } from './compare.js';
import { membership } from './membership.js';
import { likeMatcher, lowerCase, upperCase } from './text.js';

/** Gives an expression's value for a row, with SQL's meaning. NULL is `null`. */
export type Evaluator = (row: Row) => unknown;

const VERDICTS: Readonly<Record<Comparison, (order: number) => boolean>> = {
  eq: (order) => order === 0,
  ne: (order) => order !== 0,
  lt: (order) => order < 0,
  lte: (order) => order <= 0,
  gt: (order) => order > 0,
  gte: (order) => order >= 0,
};

const isUntyped = (node: Expr): boolean =>
  node.type.name === 'unknown' && !(node.kind === 'value' && node.value === null);

/** Why values of a type cannot be compared, sorted or grouped in JavaScript. */
export function whyIncomparable(type: SqlType): string | undefined {
  if (type.native) return "text with collation: 'native', whose order only its database knows";
  return type.name === 'unknown' ? 'a sql fragment of unknown type (state it with .as(type))' : undefined;
}

function obstacleIn(node: Expr): string | undefined {
  if (node.kind === 'fragment') return 'a sql fragment';
  if (node.kind === 'subquery') return 'a subquery';
  if (node.kind === 'aggregate' || node.kind === 'window') return 'an aggregate or window function';
  if (node.kind !== 'call' && node.kind !== 'inList') return undefined;
  if (node.kind === 'call' && ['isNull', 'coalesce', 'case'].includes(node.op)) return undefined;
  const collates = node.kind === 'inList' || node.op in VERDICTS || ['like', 'lower', 'upper'].includes(node.op);
  const culprit = node.args.find((arg) => (collates && arg.type.native) || (isUntyped(arg) && arg.kind !== 'fragment'));
  return culprit && whyIncomparable(culprit.type);
}

/** What keeps an expression from being computed in JavaScript with certainty, if anything does. */
export function whyUnevaluatable(expr: Expr): string | undefined {
  const [obstacle] = findOwn([expr], (node) => obstacleIn(node) !== undefined);
  return obstacle && obstacleIn(obstacle);
}

/** Columns must have been replaced by `input` nodes, and `whyUnevaluatable` must have found nothing. */
export function evaluator(expr: Expr): Evaluator {
  switch (expr.kind) {
    case 'value':
      return () => expr.value;
    case 'input':
      return (row) => row[expr.index];
    case 'call':
      return callEvaluator(expr, expr.args.map(evaluator));
    case 'fit':
      return strictUnary(evaluator(expr.args[0]), (value) => accept(expr.type, value, expr.subject));
    case 'inList': {
      const args = expr.args.map(evaluator);
      const types = expr.args.map((arg, i) => commonType(arg.type, expr.types[i], 'in()'));
      const isMember = membership(rowsOfList(expr.list), types);
      return (row) => isMember(args.map((arg) => arg(row)));
    }
    default:
      throw new Error(`A ${expr.kind} node reached the evaluator.`);
  }
}

function strictUnary(arg: Evaluator, apply: (value: unknown) => unknown): Evaluator {
  return (row) => {
    const value = arg(row);
    return value === null ? null : apply(value);
  };
}

function strictBinary([left, right]: readonly Evaluator[], apply: (a: unknown, b: unknown) => unknown): Evaluator {
  return (row) => {
    const a = left(row);
    if (a === null) return null;
    const b = right(row);
    return b === null ? null : apply(a, b);
  };
}

function strict(args: readonly Evaluator[], apply: (values: unknown[]) => unknown): Evaluator {
  return (row) => {
    const values = args.map((arg) => arg(row));
    return values.includes(null) ? null : apply(values);
  };
}

/** `decisive` settles the result at once: false for AND, true for OR. */
function connective(args: readonly Evaluator[], decisive: boolean): Evaluator {
  return (row) => {
    let result: boolean | null = !decisive;
    for (const arg of args) {
      const value = arg(row);
      if (value === decisive) return decisive;
      if (value === null) result = null;
    }
    return result;
  };
}

function likeEvaluator(args: readonly Evaluator[]): Evaluator {
  let last: { pattern: unknown; matches: (text: string) => boolean } | undefined;
  return strictBinary(args, (text, pattern) => {
    if (!last || last.pattern !== pattern) last = { pattern, matches: likeMatcher(pattern as string) };
    return last.matches(text as string);
  });
}

function callEvaluator(node: CallNode, args: readonly Evaluator[]): Evaluator {
  const { op } = node;
  const types = node.args.map((arg) => arg.type);
  switch (op) {
    case 'and':
    case 'or':
      return connective(args, op === 'or');
    case 'not':
      return strictUnary(args[0], (value) => !value);
    case 'isNull':
      return (row) => args[0](row) === null;
    case 'sameShard':
      return strictBinary(args, (a, b) => a === b);
    case 'eq':
    case 'ne':
    case 'lt':
    case 'lte':
    case 'gt':
    case 'gte': {
      const compare = comparatorFor(commonType(types[0], types[1], op));
      const verdict = VERDICTS[op];
      return strictBinary(args, (a, b) => verdict(compare(a, b)));
    }
    case 'like':
      return likeEvaluator(args);
    case 'plus':
    case 'minus':
    case 'times':
    case 'div':
    case 'intDiv':
    case 'mod':
    case 'decimalDiv':
      return strictBinary(args, arithmeticFor(op, node.type, types));
    case 'abs':
      return strictUnary(args[0], (value) => absolute(value, node.type));
    case 'concat':
      return strict(args, (parts) => parts.join(''));
    case 'lower':
      return strictUnary(args[0], (text) => lowerCase(text as string));
    case 'upper':
      return strictUnary(args[0], (text) => upperCase(text as string));
    case 'length':
      return strictUnary(args[0], (text) => countCodePoints(text as string));
    case 'replace':
      return strict(args, ([text, from, to]) => (text as string).split(from as string).join(to as string));
    case 'coalesce':
      return (row) => {
        for (const arg of args) {
          const value = arg(row);
          if (value !== null) return value;
        }
        return null;
      };
    case 'case':
      return (row) => {
        for (let i = 0; i + 1 < args.length; i += 2) if (args[i](row) === true) return args[i + 1](row);
        return args[args.length - 1](row);
      };
    case 'cast':
      return strictUnary(args[0], castFor(types[0], node.type));
    case 'jsonAt':
      return strict(args, ([json, ...path]) => jsonAt(json, path));
  }
}
