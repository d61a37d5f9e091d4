import type { Row, SqlType } from '../values/types.js';
import type { Table, TableColumn } from './table.js';

/** One occurrence of a table or subquery in FROM. Columns point at it by identity; the compiler names it. */
export interface Source {
  readonly id: number;
  readonly hint: string;
}

export type Comparison = 'eq' | 'ne' | 'lt' | 'lte' | 'gt' | 'gte';

export type Operator =
  | Comparison
  | 'and'
  | 'or'
  | 'not'
  | 'isNull'
  /** Two shard ids are equal. On a shard it always holds. */
  | 'sameShard'
  /** The pattern's escape character is always `!`. */
  | 'like'
  | 'plus'
  | 'minus'
  | 'times'
  | 'div'
  | 'intDiv'
  | 'mod'
  /** The exact quotient, rounded to the scale of the node's type. */
  | 'decimalDiv'
  | 'abs'
  | 'concat'
  | 'lower'
  | 'upper'
  | 'length'
  | 'replace'
  | 'coalesce'
  /** Pairs of condition and result, then the result for no match. */
  | 'case'
  | 'cast'
  /** A JSON value, then the steps of a path into it. */
  | 'jsonAt';

export interface ValueNode {
  readonly kind: 'value';
  readonly type: SqlType;
  readonly value: unknown;
}

/** The place of a value in a cached plan. */
export interface ParameterNode {
  readonly kind: 'parameter';
  readonly type: SqlType;
  readonly index: number;
}

/** Its value is a list of rows. */
export type ListNode = ValueNode | ParameterNode;

export interface ColumnNode {
  readonly kind: 'column';
  readonly type: SqlType;
  readonly source: Source;
  readonly name: string;
  readonly nullable: boolean;
}

/** The id of the shard that holds a source's row. */
export interface ShardIdNode {
  readonly kind: 'shardId';
  readonly type: SqlType;
  readonly source: Source;
}

/** A position in the row that the evaluator is given. */
export interface InputNode {
  readonly kind: 'input';
  readonly type: SqlType;
  readonly index: number;
}

export interface CallNode {
  readonly kind: 'call';
  readonly type: SqlType;
  readonly op: Operator;
  readonly args: readonly Expr[];
}

/** A computed value on its way into a column: rounded to its scale, and an error if it does not fit. */
export interface FitNode {
  readonly kind: 'fit';
  readonly type: SqlType;
  readonly args: readonly Expr[];
  readonly subject: string;
}

export interface InListNode {
  readonly kind: 'inList';
  readonly type: SqlType;
  readonly args: readonly Expr[];
  /** The types of the list's columns. */
  readonly types: readonly SqlType[];
  readonly list: ListNode;
}

export type AggregateFunction = 'count' | 'sum' | 'min' | 'max';
export type WindowFunction = AggregateFunction | 'rowNumber' | 'rank' | 'denseRank' | 'lag' | 'lead';

export interface AggregateNode {
  readonly kind: 'aggregate';
  readonly type: SqlType;
  readonly fn: AggregateFunction;
  readonly args: readonly Expr[];
  readonly distinct: boolean;
}

export interface WindowNode {
  readonly kind: 'window';
  readonly type: SqlType;
  readonly fn: WindowFunction;
  readonly args: readonly Expr[];
  /** How far `lag` and `lead` look. */
  readonly distance: number;
  readonly partitionBy: readonly Expr[];
  readonly orderBy: readonly OrderTerm[];
}

export type FragmentPart = string | { readonly identifier: string } | { readonly arg: number };

export interface FragmentNode {
  readonly kind: 'fragment';
  readonly type: SqlType;
  readonly parts: readonly FragmentPart[];
  readonly args: readonly Expr[];
  /** The user's promise that it neither aggregates nor reads other rows. */
  readonly perRow: boolean;
}

export type SubqueryMode = 'scalar' | 'exists' | 'in';

export interface SubqueryNode {
  readonly kind: 'subquery';
  readonly type: SqlType;
  readonly mode: SubqueryMode;
  /** The left side of IN. */
  readonly args: readonly Expr[];
  readonly query: Query;
  /** Resolving has added the shard of each side's row, as the last of `args` and of the query's columns. */
  readonly comparesShards?: boolean;
}

/** A name in a user's statement: a field, a nested select or a relationship test. Resolving the statement replaces it. */
export interface UnresolvedNode {
  readonly kind: 'unresolved';
  readonly type: SqlType;
  readonly args: readonly Expr[];
  readonly target: object;
}

export type Expr =
  | ValueNode
  | ParameterNode
  | ColumnNode
  | ShardIdNode
  | InputNode
  | CallNode
  | FitNode
  | InListNode
  | AggregateNode
  | WindowNode
  | FragmentNode
  | SubqueryNode
  | UnresolvedNode;

export interface OrderTerm {
  readonly expr: Expr;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

export interface TableFrom {
  readonly kind: 'table';
  readonly source: Source;
  readonly table: Table;
}

export interface DerivedFrom {
  readonly kind: 'derived';
  readonly source: Source;
  readonly query: Query;
  /** Written in a WITH clause. A recursive one holds a `recursion` item. */
  readonly cte?: 'plain' | 'recursive';
}

/** The rows that the nearest enclosing recursive CTE has produced so far. */
export interface RecursionFrom {
  readonly kind: 'recursion';
  readonly source: Source;
}

/** Rows sent along with the statement. The columns are named c0, c1 and so on. */
export interface RowsFrom {
  readonly kind: 'rows';
  readonly source: Source;
  readonly types: readonly SqlType[];
  readonly list: ListNode;
}

export type JoinType = 'inner' | 'left' | 'full';

export interface JoinFrom {
  readonly kind: 'join';
  readonly type: JoinType;
  readonly left: From;
  readonly right: From;
  readonly on: Expr | undefined;
}

export type FromItem = TableFrom | DerivedFrom | RecursionFrom | RowsFrom;
export type From = FromItem | JoinFrom;

export interface Output {
  readonly label: string;
  readonly expr: Expr;
}

export interface SelectNode {
  readonly kind: 'select';
  readonly columns: readonly Output[];
  readonly from: From | undefined;
  readonly where: Expr | undefined;
  readonly groupBy: readonly Expr[];
  readonly having: Expr | undefined;
  readonly distinct: boolean;
  readonly orderBy: readonly OrderTerm[];
  readonly limit: number | undefined;
  readonly offset: number;
  readonly lock: boolean;
}

export type SetOperator = 'union' | 'unionAll' | 'intersect' | 'except';

/** Its branches have the same column types. */
export interface SetNode {
  readonly kind: 'set';
  readonly op: SetOperator;
  readonly branches: readonly Query[];
}

/** A whole statement in raw SQL. `columns` is empty when they are not known. */
export interface RawNode {
  readonly kind: 'raw';
  readonly fragment: Expr;
  readonly columns: readonly RawColumn[];
}

/** Found in the result by its label. The shard's id is filled in, and an optional column may be absent. */
export interface RawColumn {
  readonly label: string;
  readonly type: SqlType;
  readonly role?: 'shardId' | 'optional' | undefined;
}

export type Query = SelectNode | SetNode | RawNode;

export interface Assignment {
  readonly column: TableColumn;
  readonly value: Expr;
}

export interface Conflict {
  readonly target: readonly TableColumn[];
  /** The row that could not be inserted. */
  readonly incoming: Source;
  /** Empty: do nothing. */
  readonly set: readonly Assignment[];
  readonly where: Expr | undefined;
}

export interface InsertNode {
  readonly kind: 'insert';
  readonly into: TableFrom;
  readonly columns: readonly TableColumn[];
  readonly rows: readonly Row[];
  readonly conflict?: Conflict;
  readonly returning?: readonly Expr[];
}

export interface UpdateNode {
  readonly kind: 'update';
  readonly target: TableFrom;
  readonly set: readonly Assignment[];
  /** Rows that `where` joins to the target. */
  readonly using?: RowsFrom;
  readonly where: Expr | undefined;
  readonly returning?: readonly Expr[];
  /** Only rows with these keys come back. The key leads `returning`. */
  readonly returningOnly?: readonly Row[];
}

export interface DeleteNode {
  readonly kind: 'delete';
  readonly target: TableFrom;
  readonly where: Expr | undefined;
  readonly returning?: readonly Expr[];
  readonly returningOnly?: readonly Row[];
}

export type WriteNode = InsertNode | UpdateNode | DeleteNode;
export type StatementNode = Query | WriteNode;
