import type { AggregateCall } from '../../sql/compiler/expressions.js';
import { Compiler } from '../../sql/compiler/statements.js';
import { column, itemsOf, newSource, outputsOf } from '../../sql/nodes.js';
import { hasSelect } from '../../sql/subqueries.js';
import type { CallNode, Expr, FitNode, From, InListNode, Query, SelectNode, SubqueryNode } from '../../sql/tree.js';
import { isGrouped } from '../../sql/walk.js';
import { isExact, isNumeric, isWhole, type Row, type SqlType, TEXT } from '../../values/types.js';
import { rowsAsJson } from '../json-rows.js';
import { encodeForSqlite, isWideDecimal, typeArgument } from './encoding.js';

const DECIMAL_OPERATORS = ['plus', 'minus', 'times', 'intDiv', 'mod', 'decimalDiv'];
/** With this many digits, SQLite's own 64-bit sum of the scaled values has room for nine million of the greatest. */
const DIGITS_FOR_NATIVE_SUM = 12;

/** SQLite takes no more terms in one compound select. */
const MOST_BRANCHES = 500;

const needsKey = (a: SqlType, b: SqlType): boolean => isWideDecimal(a) || isWideDecimal(b);

function givesAtMostOneRow(query: Query): boolean {
  return (
    query.kind === 'select' &&
    (!query.from || (query.limit ?? 2) <= 1 || (query.groupBy.length === 0 && isGrouped(query)))
  );
}

const hasFullJoin = (from: From | undefined): boolean =>
  from?.kind === 'join' && (from.type === 'full' || hasFullJoin(from.left) || hasFullJoin(from.right));

export class SqliteCompiler extends Compiler {
  protected readonly longestPlainList = 100;

  protected encode(value: unknown, type: SqlType): unknown {
    return encodeForSqlite(value, type);
  }

  /** The driver binds every number as REAL. */
  protected typed(placeholder: string, type: SqlType): string {
    return type.name === 'integer' || type.name === 'boolean' ? `CAST(${placeholder} AS INTEGER)` : placeholder;
  }

  protected override comparand(node: Expr, other: SqlType): string {
    const text =
      node.kind === 'value' && node.type.name === other.name ? this.bind(node.value, node.type) : this.expr(node);
    return needsKey(node.type, other) ? `shardwise_decimal_key(${text})` : text;
  }

  protected override plainList(rows: readonly string[], width: number): string {
    return (width > 1 ? 'VALUES ' : '') + rows.join(', ');
  }

  protected packedRows(types: readonly SqlType[], rows: readonly Row[]): string {
    const cells = types.map((type, i) => {
      const cell = `value ->> ${i}`;
      if (type.name === 'bytes') return `unhex(${cell})`;
      if (isWhole(type)) return `CAST(${cell} AS INTEGER)`;
      // SQLite's own reading of a numeral may be off in the last bit.
      return isNumeric(type) && !isWideDecimal(type) ? `shardwise_real(${cell})` : cell;
    });
    const json = this.bind(rowsAsJson(types, rows, encodeForSqlite), TEXT);
    // The OFFSET keeps the rows from being folded into a join, which would parse them again for each outer row.
    return `SELECT ${cells.map((cell, i) => `${cell} AS c${i}`).join(', ')} FROM json_each(${json}) LIMIT -1 OFFSET 0`;
  }

  protected override inPackedList(left: string, { args, types }: InListNode, rows: readonly Row[]): string {
    const source = newSource('given');
    this.nameSource(source, 'given');
    const members = types.map((type, i) => this.comparand(column(source, `c${i}`, type), args[i].type));
    return `${left} IN (SELECT ${members.join(', ')} FROM (${this.packedRows(types, rows)}) AS given)`;
  }

  protected override membersOf(node: SubqueryNode): string {
    if (!outputsOf(node.query).some(({ type }, i) => needsKey(type, node.args[i].type))) return super.membersOf(node);
    return this.selectOver(node.query, (columns) =>
      columns.map((member, i) => this.comparand(member, node.args[i].type)).join(', '),
    );
  }

  protected override subquery(node: SubqueryNode): string {
    if (node.mode !== 'scalar' || givesAtMostOneRow(node.query)) return super.subquery(node);
    return `(${this.selectOver(node.query, ([only]) => `shardwise_only(${this.expr(only)})`)})`;
  }

  protected override call(node: CallNode): string {
    const { op, args, type } = node;
    if (op === 'lower' || op === 'upper') return `shardwise_${op}(${this.expr(args[0])})`;
    if (op === 'abs' && isWideDecimal(type))
      return `shardwise_decimal_abs(${this.expr(args[0])}, ${typeArgument(type)})`;
    const isDecimal = type.name === 'decimal' || args.some((arg) => arg.type.name === 'decimal');
    if (!DECIMAL_OPERATORS.includes(op) || !isDecimal || !isExact(type)) return super.call(node);
    return `shardwise_decimal('${op}', ${this.expr(args[0])}, ${this.expr(args[1])}, ${typeArgument(type)})`;
  }

  protected cast(operand: Expr, type: SqlType): string {
    const text = this.expr(operand);
    if (type.name === 'real' && isExact(operand.type) && !isWideDecimal(operand.type)) return `CAST(${text} AS REAL)`;
    if (type.name === 'bigint' && operand.type.name === 'integer') return text;
    return `shardwise_cast(${text}, ${typeArgument(operand.type)}, ${typeArgument(type)})`;
  }

  /** SQLite itself stores any value in any column. */
  protected fit({ args, type, subject }: FitNode): string {
    return `shardwise_fit(${this.expr(args[0])}, ${typeArgument(type)}, '${subject.replaceAll("'", "''")}')`;
  }

  protected jsonAt(json: string, path: readonly unknown[]): string {
    return `shardwise_json_at(${json}, ${this.bind(JSON.stringify(path), TEXT)})`;
  }

  protected override aggregate(call: AggregateCall): string {
    const { fn, type, arg, over } = call;
    if (!arg || fn === 'count') return super.aggregate(call);
    const apply = (name: string, operand: string) => `${name}(${call.distinct ? 'DISTINCT ' : ''}${operand})${over}`;
    const result = typeArgument(type);
    if (fn !== 'sum') {
      return isWideDecimal(type)
        ? `shardwise_decimal_of_key(${apply(fn, this.comparand(arg, type))}, ${result})`
        : super.aggregate(call);
    }
    if (type.name !== 'decimal') return super.aggregate(call);
    const operand = this.expr(arg);
    if (arg.type.name === 'integer') return `shardwise_unscale(${apply('sum', operand)}, ${result})`;
    if (arg.type.precision > DIGITS_FOR_NATIVE_SUM)
      return `shardwise_cast(${apply('shardwise_decimal_sum', operand)}, ${typeArgument({ ...type, precision: 99 })}, ${result})`;
    return `shardwise_unscale(${apply('sum', `CAST(round(${operand} * ${10 ** type.scale}) AS INTEGER)`)}, ${result})`;
  }

  /** SQLite repeats the unmatched rows of a full join when it merges that branch into a sorted outer select. OFFSET stops it. */
  protected override query(node: Query): string {
    if (node.kind === 'set' && node.branches.length > MOST_BRANCHES) {
      const head: Query = { ...node, branches: node.branches.slice(0, 1 - MOST_BRANCHES) };
      return this.query({ ...node, branches: [head, ...node.branches.slice(1 - MOST_BRANCHES)] });
    }
    const text = super.query(node);

    return node.kind === 'set' && hasSelect(node, (select) => hasFullJoin(select.from))
      ? `${text} LIMIT -1 OFFSET 0`
      : text;
  }

  /** Over a compound subquery, SQLite takes a descending ORDER BY for its GROUP BY's twin and sorts upward. */
  protected override selectOrder(select: SelectNode): string {
    const isAtRisk = select.groupBy.length > 0 && itemsOf(select.from).some((item) => item.kind === 'derived');
    return super.selectOrder(select).replace(/^ORDER BY /, isAtRisk ? '$&+' : '$&');
  }

  /** A writing transaction already holds the whole database. */
  protected override lock(): string {
    return '';
  }
}
