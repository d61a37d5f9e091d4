import { BOOLEAN, INTEGER, type Row, type SqlType, TEXT, UNKNOWN } from '../values/types.js';
import type { Table, TableColumn } from './table.js';
import type {
  CallNode,
  ColumnNode,
  DerivedFrom,
  Expr,
  From,
  FromItem,
  JoinFrom,
  JoinType,
  ListNode,
  Operator,
  OrderTerm,
  Output,
  Query,
  RowsFrom,
  SelectNode,
  ShardIdNode,
  Source,
  SubqueryNode,
  TableFrom,
  ValueNode,
} from './tree.js';

let sources = 0;

export function newSource(hint: string): Source {
  return { id: ++sources, hint };
}

export function value(type: SqlType, content: unknown): ValueNode {
  return { kind: 'value', type, value: content };
}

export const TRUE = value(BOOLEAN, true);
export const FALSE = value(BOOLEAN, false);

export const COUNT: Expr = { kind: 'aggregate', type: INTEGER, fn: 'count', args: [], distinct: false };

export function call(op: Operator, type: SqlType, args: readonly Expr[]): CallNode {
  return { kind: 'call', type, op, args };
}

export function isCall<Op extends Operator>(expr: Expr, op: Op): expr is CallNode & { readonly op: Op } {
  return expr.kind === 'call' && expr.op === op;
}

export const equals = (left: Expr, right: Expr): Expr => call('eq', BOOLEAN, [left, right]);
export const isNull = (expr: Expr): Expr => call('isNull', BOOLEAN, [expr]);
export const negate = (expr: Expr): Expr => call('not', BOOLEAN, [expr]);

/** `result`, or NULL where `tested` is. */
export const unlessNull = (tested: Expr, result: Expr): Expr =>
  call('case', result.type, [isNull(tested), value(result.type, null), result]);

function connect(op: 'and' | 'or', terms: readonly (Expr | undefined)[]): Expr | undefined {
  const args: Expr[] = [];
  for (const term of terms) {
    if (term === undefined) continue;
    if (isCall(term, op)) for (const inner of term.args) args.push(inner);
    else args.push(term);
  }
  return args.length > 1 ? call(op, BOOLEAN, args) : args[0];
}

/** AND of the terms that are there; undefined when there is none. */
export const allOf = (terms: readonly (Expr | undefined)[]): Expr | undefined => connect('and', terms);
export const anyOf = (terms: readonly Expr[]): Expr => connect('or', terms) ?? FALSE;

export function conjuncts(condition: Expr | undefined): readonly Expr[] {
  if (condition === undefined) return [];
  return isCall(condition, 'and') ? condition.args : [condition];
}

export function listOf(rows: readonly Row[]): ValueNode {
  return value(UNKNOWN, rows);
}

export function rowsOfList(list: ListNode): readonly Row[] {
  if (list.kind !== 'value') throw new Error('A plan was run before its parameters were bound.');
  return list.value as readonly Row[];
}

export function inList(args: readonly Expr[], rows: readonly Row[], types = args.map((arg) => arg.type)): Expr {
  return { kind: 'inList', type: BOOLEAN, args, types, list: listOf(rows) };
}

/** The plainest condition that picks the rows with these keys. */
export function matchesKeys(args: readonly Expr[], keys: readonly Row[]): Expr {
  if (keys.length !== 1) return inList(args, keys);
  return allOf(args.map((arg, i) => equals(arg, value(arg.type, keys[0][i])))) ?? TRUE;
}

export function tableFrom(table: Table): TableFrom {
  return { kind: 'table', source: newSource(table.name), table };
}

export function derivedFrom(query: Query): DerivedFrom {
  return { kind: 'derived', source: newSource('anon'), query };
}

export function rowsFrom(types: readonly SqlType[], list: ListNode): RowsFrom {
  return { kind: 'rows', source: newSource('given'), types, list };
}

export function join(type: JoinType, left: From, right: From, on: Expr | undefined): JoinFrom {
  return { kind: 'join', type, left, right, on };
}

export function column(source: Source, name: string, type: SqlType, nullable = true): ColumnNode {
  return { kind: 'column', type, source, name, nullable };
}

export function columnOf(from: { readonly source: Source }, { name, type, nullable }: TableColumn): ColumnNode {
  return column(from.source, name, type, nullable);
}

export function keyColumns(from: TableFrom): ColumnNode[] {
  return from.table.primaryKey.map((key) => columnOf(from, key));
}

export function shardId(source: Source): ShardIdNode {
  return { kind: 'shardId', type: TEXT, source };
}

export function ascending(expr: Expr): OrderTerm {
  return { expr, descending: false, nullsFirst: true };
}

/** Outputs named c0, c1 and so on. */
export function numbered(exprs: readonly Expr[]): Output[] {
  return exprs.map((expr, i) => ({ label: `c${i}`, expr }));
}

export function selectNode(parts: Partial<SelectNode> & Pick<SelectNode, 'columns'>): SelectNode {
  return {
    kind: 'select',
    columns: parts.columns,
    from: parts.from,
    where: parts.where,
    groupBy: parts.groupBy ?? [],
    having: parts.having,
    distinct: parts.distinct ?? false,
    orderBy: parts.orderBy ?? [],
    limit: parts.limit,
    offset: parts.offset ?? 0,
    lock: parts.lock ?? false,
  };
}

export function existsIn(from: From, where: Expr | undefined): SubqueryNode {
  const query = selectNode({ columns: numbered([TRUE]), from, where });
  return { kind: 'subquery', type: BOOLEAN, mode: 'exists', args: [], query };
}

export function outputsOf(query: Query): readonly { readonly label: string; readonly type: SqlType }[] {
  if (query.kind === 'set') return outputsOf(query.branches[0]);
  return query.kind === 'raw' ? query.columns : query.columns.map(({ label, expr }) => ({ label, type: expr.type }));
}

/** The columns that a subquery or a list of rows offers to the select that reads it. */
export function columnsOf(from: DerivedFrom | RowsFrom): ColumnNode[] {
  if (from.kind === 'rows') return from.types.map((type, i) => column(from.source, `c${i}`, type));
  return outputsOf(from.query).map(({ label, type }) => column(from.source, label, type));
}

/** A select of all of a query's columns, to which clauses can be added. */
export function selectAllFrom(query: Query): SelectNode {
  const from = derivedFrom(query);
  return selectNode({ columns: columnsOf(from).map((expr) => ({ label: expr.name, expr })), from });
}

export function itemsOf(from: From | undefined): FromItem[] {
  if (from === undefined) return [];
  return from.kind === 'join' ? [...itemsOf(from.left), ...itemsOf(from.right)] : [from];
}

/** The sources whose columns an outer join can fill with NULL. */
export function optionalSources(from: From | undefined): Source[] {
  if (from?.kind !== 'join') return [];
  const side = (part: From, optional: boolean) =>
    optional ? itemsOf(part).map((item) => item.source) : optionalSources(part);
  return [...side(from.left, from.type === 'full'), ...side(from.right, from.type !== 'inner')];
}

/** False only when the expression surely is never NULL. */
export function mayBeNull(expr: Expr): boolean {
  switch (expr.kind) {
    case 'value':
      return expr.value === null;
    case 'column':
      return expr.nullable;
    case 'shardId':
      return false;
    case 'aggregate':
      return expr.fn !== 'count';
    case 'window':
      return !['count', 'rowNumber', 'rank', 'denseRank'].includes(expr.fn);
    case 'call':
      if (expr.op === 'coalesce') return expr.args.every(mayBeNull);
      return (
        !['plus', 'minus', 'times', 'abs', 'concat', 'lower', 'upper', 'length'].includes(expr.op) ||
        expr.args.some(mayBeNull)
      );
    default:
      return true;
  }
}
