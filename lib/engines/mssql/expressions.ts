import { type AggregateCall, isConstant } from '../../sql/compiler/expressions.js';
import { Compiler } from '../../sql/compiler/statements.js';
import { ExprList } from '../../sql/fingerprint.js';
import {
  allOf,
  anyOf,
  columnsOf,
  derivedFrom,
  equals,
  FALSE,
  isNull,
  mayBeNull,
  rowsFrom,
  rowsOfList,
  selectNode,
  TRUE,
  value,
} from '../../sql/nodes.js';
import { LIKE_ESCAPE } from '../../sql/patterns.js';
import type {
  CallNode,
  Comparison,
  DerivedFrom,
  Expr,
  FitNode,
  InListNode,
  OrderTerm,
  RowsFrom,
  SubqueryNode,
  ValueNode,
  WindowNode,
} from '../../sql/tree.js';
import { contains } from '../../sql/walk.js';
import { BOOLEAN, INTEGER, isWhole, JSON_TYPE, NATIVE_TEXT, type Row, type SqlType } from '../../values/types.js';
import { jsonPath, rowsAsJson } from '../json-rows.js';
import { castSql, inArray, JSON_KINDS } from './casts.js';
import { decimalArithmetic } from './decimals.js';
import {
  asBinaryText,
  asUnicode,
  convertTo,
  encodeForMssql,
  isBinaryText,
  LONGEST_VARCHAR,
  lengthOf,
  nullOf,
  quoteName,
  typeName,
} from './types.js';

const PREDICATES = ['and', 'or', 'not', 'isNull', 'sameShard', 'like', 'eq', 'ne', 'lt', 'lte', 'gt', 'gte'];
const ARITHMETIC = ['plus', 'minus', 'times'];
const MOST_TUPLES_SPELT_OUT = 20;

/** T-SQL has no boolean values: a predicate cannot be selected, and a bit cannot stand in WHERE. */
function isPredicate(node: Expr): boolean {
  if (node.kind === 'call') return PREDICATES.includes(node.op);
  if (node.kind === 'fragment') return node.type.name === 'boolean';
  return node.kind === 'inList' || (node.kind === 'subquery' && node.mode !== 'scalar');
}

const variesByRow = (expr: Expr): boolean =>
  contains(expr, (node) => !isConstant(node) && node.kind !== 'call' && node.kind !== 'inList');

/** Expressions in T-SQL. */
export abstract class MssqlExpressions extends Compiler {
  protected readonly longestPlainList = 100;

  protected override quote(name: string): string {
    return quoteName(name);
  }

  protected encode(content: unknown, type: SqlType): unknown {
    return encodeForMssql(content, type);
  }

  protected typed(placeholder: string, type: SqlType): string {
    return convertTo(type, placeholder);
  }

  protected override value({ value: content, type }: ValueNode): string {
    if (content === null) return nullOf(type);
    const placeholder = this.bind(content, type);
    if (type.native || type.name === 'unknown') return placeholder;
    // A value of unbounded type makes a slower seek.
    if (type.name === 'text' && Buffer.byteLength(content as string) < LONGEST_VARCHAR)
      return asBinaryText(placeholder, `varchar(${LONGEST_VARCHAR})`);
    return type.name === 'bytes' ? placeholder : this.typed(placeholder, type);
  }

  protected override expr(node: Expr): string {
    if (node === TRUE || node === FALSE) return `CAST(${node === TRUE ? 1 : 0} AS bit)`;
    if (!isPredicate(node)) return super.expr(node);
    const test = this.condition(node);
    const isTwoValued =
      (node.kind === 'subquery' && node.mode === 'exists') || (node.kind === 'call' && node.op === 'isNull');
    return `CAST(CASE WHEN ${test} THEN 1 ${isTwoValued ? 'ELSE' : `WHEN NOT (${test}) THEN`} 0 END AS bit)`;
  }

  protected override condition(node: Expr): string {
    if (node === TRUE || node === FALSE) return node === TRUE ? '1 = 1' : '1 = 0';
    if (node.kind === 'fragment') return `(${this.fragment(node)})`;
    if (node.kind === 'call' && node.op === 'like') return this.#like(node);
    return isPredicate(node) ? super.condition(node) : `${this.expr(node)} = 1`;
  }

  /** `[` is a wildcard here, and only a Unicode pattern makes trailing spaces count. */
  #like({ args: [text, pattern] }: CallNode): string {
    const escaped =
      pattern.kind === 'value' && pattern.value !== null
        ? this.bind((pattern.value as string).replaceAll('[', `${LIKE_ESCAPE}[`), NATIVE_TEXT)
        : `REPLACE(CAST(${this.expr(pattern)} AS nvarchar(max)), N'[', N'${LIKE_ESCAPE}[')`;
    return `${this.expr(text)} LIKE ${escaped} ESCAPE '${LIKE_ESCAPE}'`;
  }

  /** The server pads the shorter text with spaces, which would make the tenants 'a' and 'a ' one. */
  protected override comparison(op: Comparison, left: Expr, right: Expr): string {
    const isPadded = left.type.name === 'text' && !left.type.native && !right.type.native;
    if (!isPadded || (op !== 'eq' && op !== 'ne')) return super.comparison(op, left, right);
    const [a, b] = [this.expr(left), this.expr(right)];
    return op === 'eq' ? `(${a} = ${b} AND ${a} + '.' = ${b} + '.')` : `${a} + '.' <> ${b} + '.'`;
  }

  protected override inList(node: InListNode): string {
    const { args, types, list } = node;
    const rows = rowsOfList(list);
    if (args.length === 1 || rows.length < 2) return super.inList(node);
    if (this.packLists || rows.length > MOST_TUPLES_SPELT_OUT) return this.#tupleIn(args, rowsFrom(types, list));
    const matches = (row: Row) => allOf(args.map((arg, i) => equals(arg, value(types[i], row[i])))) ?? TRUE;
    return `(${this.condition(anyOf(rows.map(matches)))})`;
  }

  protected override subquery(node: SubqueryNode): string {
    return node.args.length > 1 ? this.#tupleIn(node.args, derivedFrom(node.query)) : super.subquery(node);
  }

  /** There is no comparison of tuples. The answer is unknown when no row matches, but one might if its NULLs were known. */
  #tupleIn(args: readonly Expr[], from: DerivedFrom | RowsFrom): string {
    const columns = columnsOf(from);
    const hasRow = (test: (arg: Expr, member: Expr) => Expr) => {
      const where = allOf(args.map((arg, i) => test(arg, columns[i])));
      return `EXISTS (${this.select(selectNode({ columns: [{ label: 'found', expr: TRUE }], from, where }))})`;
    };
    const hasNullMember = from.kind === 'derived' || rowsOfList(from.list).some((row) => row.includes(null));
    if (!hasNullMember && !args.some(mayBeNull)) return hasRow(equals);
    const mayEqual = (arg: Expr, member: Expr) => anyOf([equals(arg, member), isNull(arg), isNull(member)]);
    return `CASE WHEN ${hasRow(equals)} THEN 1 WHEN NOT ${hasRow(mayEqual)} THEN 0 END = 1`;
  }

  protected packedRows(types: readonly SqlType[], rows: readonly Row[]): string {
    const isText = (type: SqlType) => isBinaryText(type) || type.name === 'bytes';
    const definitions = types.map((type, i) => `c${i} ${isText(type) ? 'nvarchar(max)' : typeName(type)} '$[${i}]'`);
    const cells = types.map((type, i) => {
      if (type.name === 'bytes') return `CONVERT(varbinary(max), c${i}, 2) AS c${i}`;
      if (!isBinaryText(type)) return `c${i}`;
      const isShort = rows.every((row) => Buffer.byteLength((row[i] as string | null) ?? '') < LONGEST_VARCHAR);
      return `${asBinaryText(`c${i}`, `varchar(${isShort ? LONGEST_VARCHAR : 'max'})`)} AS c${i}`;
    });
    const json = this.bind(rowsAsJson(types, rows, encodeForMssql), NATIVE_TEXT);
    return `SELECT ${cells.join(', ')} FROM OPENJSON(${json}) WITH (${definitions.join(', ')}) AS given`;
  }

  protected override call(node: CallNode): string {
    const { op, args, type } = node;
    const operands = () => args.map((arg) => this.expr(arg));
    if (type.name === 'decimal' && ARITHMETIC.includes(op))
      return decimalArithmetic(node, this.expr(args[0]), this.expr(args[1]));
    switch (op) {
      // Unless its first operand is unbounded, a result is silently cut at 8,000 bytes.
      case 'concat':
        return `(${args.map((arg) => convertTo(type, arg.type.name === 'unknown' ? `CAST(${this.expr(arg)} AS nvarchar(max))` : this.expr(arg))).join(' + ')})`;
      case 'replace':
        return `REPLACE(${convertTo(type, this.expr(args[0]))}, ${args
          .slice(1)
          .map((arg) => this.expr(arg))
          .join(', ')})`;
      case 'length':
        return lengthOf(this.expr(args[0]));
      case 'lower':
      case 'upper':
        return type.native ? super.call(node) : asBinaryText(`${op}(${asUnicode(operands()[0])})`);
      default:
        return super.call(node);
    }
  }

  protected override division(node: CallNode, dividend: string, divisor: string): string {
    const isDecimal = node.op === 'decimalDiv' || node.args.some(({ type }) => type.name === 'decimal');
    return isDecimal ? decimalArithmetic(node, dividend, divisor) : super.division(node, dividend, divisor);
  }

  protected cast(operand: Expr, type: SqlType): string {
    return castSql(this.expr(operand), operand.type, type);
  }

  protected fit({ args, type }: FitNode): string {
    const text = this.expr(args[0]);
    // 2^53 times 1024 is the first product that overflows, so exactly the unsafe values raise an error.
    return type.name === 'integer' ? `(CAST(${text} AS bigint) * 1024 * -1 / -1024)` : text;
  }

  /** JSON_VALUE would lose a value's kind, and anything past 4,000 characters. */
  protected jsonAt(json: string, path: readonly unknown[]): string {
    const last = path.at(-1);
    const parent = `JSON_QUERY(${inArray(json)}, ${this.bind(jsonPath([0, ...path.slice(0, -1)]), NATIVE_TEXT)})`;
    const asJson = `CASE [type] WHEN ${JSON_KINDS.string} THEN N'"' + STRING_ESCAPE([value], 'json') + N'"' ELSE [value] END`;
    const isMember = `[key] + N'.' = ${this.bind(`${last}.`, NATIVE_TEXT)} AND LEFT(${parent}, 1) = N'${typeof last === 'number' ? '[' : '{'}'`;
    return this.typed(`(SELECT ${asJson} FROM OPENJSON(${parent}) AS [part] WHERE ${isMember})`, JSON_TYPE);
  }

  protected override aggregate({ fn, type, arg, distinct, over }: AggregateCall): string {
    const apply = (name: string, operand: string) => `${name}(${distinct ? 'DISTINCT ' : ''}${operand})${over}`;
    const operand = arg ? this.expr(arg) : '*';
    if (fn === 'count') return apply('count_big', operand);
    if (type.name === 'boolean') return this.typed(apply(fn, `CAST(${operand} AS int)`), BOOLEAN);
    if (fn !== 'sum') return apply(fn, operand);
    // A sum has its argument's type, in which it could overflow.
    if (type.name === 'decimal')
      return this.typed(apply(fn, arg?.type.name === 'decimal' ? operand : this.typed(operand, type)), type);
    return apply(fn, isWhole(type) ? this.typed(operand, INTEGER) : operand);
  }

  protected override emptyWindowOrder({ fn }: WindowNode): string {
    return ['count', 'sum', 'min', 'max'].includes(fn) ? '' : 'ORDER BY (SELECT NULL)';
  }

  /** A term may be neither a constant nor a repeat. */
  protected override orderBy(terms: readonly OrderTerm[]): string {
    const seen = new ExprList();
    return super.orderBy(terms.filter(({ expr }) => variesByRow(expr) && !seen.has(expr) && seen.add(expr) >= 0));
  }

  protected override placeNulls(key: string, { expr, nullsFirst }: OrderTerm): string {
    return `CASE WHEN ${this.expr(expr)} IS NULL THEN 1 ELSE 0 END${nullsFirst ? ' DESC' : ''}, ${key}`;
  }
}
