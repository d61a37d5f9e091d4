import { chunks } from '../../support.js';
import type { Row, SqlType } from '../../values/types.js';
import { TEXT } from '../../values/types.js';
import { Blank } from '../blank.js';
import { allOf, anyOf, equals, FALSE, isCall, mayBeNull, rowsOfList, TRUE, value } from '../nodes.js';
import { LIKE_ESCAPE } from '../patterns.js';
import type {
  AggregateFunction,
  CallNode,
  ColumnNode,
  Comparison,
  Expr,
  FitNode,
  FragmentNode,
  InListNode,
  OrderTerm,
  Source,
  SubqueryNode,
  ValueNode,
  WindowNode,
} from '../tree.js';
import { Parameters } from './parameters.js';

const SYMBOLS = {
  eq: '=',
  ne: '<>',
  lt: '<',
  lte: '<=',
  gt: '>',
  gte: '>=',
  plus: '+',
  minus: '-',
  times: '*',
} as const;
const RANKINGS = { rowNumber: 'row_number', rank: 'rank', denseRank: 'dense_rank' } as const;
/** SQLite parses a chain of ORs as a tree as deep as the chain is long. */
const TERMS_PER_CHAIN = 50;

export interface AggregateCall {
  readonly fn: AggregateFunction;
  readonly type: SqlType;
  readonly arg: Expr | undefined;
  readonly distinct: boolean;
  /** The OVER clause with its leading space, or nothing. */
  readonly over: string;
}

/** Standard SQL for expressions. An engine overrides only where it would give another meaning. */
export abstract class ExpressionCompiler {
  protected readonly parameters = new Parameters();
  protected readonly shard: string;
  /** Send every IN list as one parameter, because the statement has too many otherwise. */
  protected readonly packLists: boolean;
  /** Set once a user's raw SQL has been written. */
  protected hasRawSql = false;

  constructor(shard: string, packLists: boolean) {
    this.shard = shard;
    this.packLists = packLists;
  }

  /** The value in the form that the driver takes. It is not NULL. */
  protected abstract encode(content: unknown, type: SqlType): unknown;
  /** A placeholder that has the type on its own, wherever it stands. */
  protected abstract typed(placeholder: string, type: SqlType): string;
  protected abstract cast(operand: Expr, type: SqlType): string;
  protected abstract fit(node: FitNode): string;
  protected abstract jsonAt(json: string, path: readonly unknown[]): string;
  /** A SELECT of these rows, with columns c0, c1 and so on, and few parameters however many rows there are. */
  protected abstract packedRows(types: readonly SqlType[], rows: readonly Row[]): string;
  protected abstract readonly longestPlainList: number;
  protected abstract sourceName(source: Source): string;
  protected abstract subquery(node: SubqueryNode): string;

  protected quote(name: string): string {
    return `"${name.includes('"') ? name.replaceAll('"', '""') : name}"`;
  }

  protected bind(content: unknown, type: SqlType): string {
    return this.parameters.bind(this.encoded(content, type));
  }

  protected encoded(content: unknown, type: SqlType): unknown {
    if (content instanceof Blank) return content.map((given) => this.encode(given, type));
    return content === null ? null : this.encode(content, type);
  }

  protected value(node: ValueNode): string {
    return this.typed(this.bind(node.value, node.type), node.type);
  }

  protected column(node: ColumnNode): string {
    return `${this.sourceName(node.source)}.${this.quote(node.name)}`;
  }

  /** SQL that can stand anywhere a value can, without more parentheses. */
  protected expr(node: Expr): string {
    switch (node.kind) {
      case 'column':
        return this.column(node);
      case 'value':
        return node === TRUE ? 'TRUE' : node === FALSE ? 'FALSE' : this.value(node);
      case 'shardId':
        return this.value(value(TEXT, this.shard));
      case 'call':
        return this.call(node);
      case 'fit':
        return this.fit(node);
      case 'inList':
        return `(${this.condition(node)})`;
      case 'aggregate':
        return this.aggregate({ fn: node.fn, type: node.type, arg: node.args[0], distinct: node.distinct, over: '' });
      case 'window':
        return this.window(node);
      case 'fragment':
        return `(${this.fragment(node)})`;
      case 'subquery':
        return node.mode === 'scalar' ? this.subquery(node) : `(${this.condition(node)})`;
      case 'parameter':
      case 'input':
      case 'unresolved':
        throw new Error(`A ${node.kind} node reached the compiler.`);
    }
  }

  /** SQL for WHERE, ON or WHEN. It binds at least as tightly as AND, unless it is an OR. */
  protected condition(node: Expr): string {
    if (node.kind === 'inList') return this.inList(node);
    if (node.kind === 'subquery' && node.mode !== 'scalar') return this.subquery(node);
    if (node.kind !== 'call') return this.expr(node);
    const [first, second] = node.args;
    switch (node.op) {
      case 'and':
      case 'or':
        return this.#chain(node);
      case 'not':
        return isCall(first, 'isNull') ? `${this.expr(first.args[0])} IS NOT NULL` : `NOT (${this.condition(first)})`;
      case 'isNull':
        return `${this.expr(first)} IS NULL`;
      case 'sameShard':
        return '1 = 1';
      case 'like':
        return `${this.expr(first)} LIKE ${this.expr(second)} ESCAPE '${LIKE_ESCAPE}'`;
      case 'eq':
      case 'ne':
      case 'lt':
      case 'lte':
      case 'gt':
      case 'gte':
        return this.comparison(node.op, first, second);
      default:
        return this.expr(node);
    }
  }

  #chain(node: CallNode): string {
    const word = node.op === 'and' ? ' AND ' : ' OR ';
    const kept = node.op === 'and' ? node.args.filter((arg) => !isCall(arg, 'sameShard')) : node.args;
    let terms = kept.map((arg) =>
      isCall(arg, 'or') || isCall(arg, 'and') ? `(${this.condition(arg)})` : this.condition(arg),
    );
    while (terms.length > TERMS_PER_CHAIN)
      terms = Array.from(chunks(terms, TERMS_PER_CHAIN), (chain) => `(${chain.join(word)})`);
    return terms.join(word) || '1 = 1';
  }

  protected comparison(op: Comparison, left: Expr, right: Expr): string {
    return `${this.comparand(left, right.type, right)} ${SYMBOLS[op]} ${this.comparand(right, left.type, left)}`;
  }

  /** One side of a comparison with a value of type `_other`, which is the expression `_peer` if there is one. */
  protected comparand(node: Expr, _other: SqlType, _peer?: Expr): string {
    return this.expr(node);
  }

  protected row(members: readonly string[]): string {
    return members.length === 1 ? members[0] : `(${members.join(', ')})`;
  }

  protected inList(node: InListNode): string {
    const all = rowsOfList(node.list);
    const { args, types } = node;
    if (all.length === 0) return '1 = 0';
    const matches = (row: Row) => allOf(args.map((arg, i) => equals(arg, value(types[i], row[i])))) ?? TRUE;
    const hasNull = (row: Row) => row.includes(null);
    if (all.some(hasNull)) {
      const partial = all.filter(hasNull).slice(0, args.length === 1 ? 1 : undefined);
      const whole: Expr = {
        ...node,
        list: value(
          node.list.type,
          all.filter((row) => !hasNull(row)),
        ),
      };
      return `(${this.condition(anyOf([whole, ...partial.map(matches)]))})`;
    }
    if (all.length === 1) return `(${this.condition(matches(all[0]))})`;
    const left = this.row(args.map((arg, i) => this.comparand(arg, types[i])));
    if (this.packLists || all.length * args.length > this.longestPlainList) return this.inPackedList(left, node, all);
    const rows = all.map((row) =>
      this.row(row.map((item, i) => this.comparand(value(types[i], item), args[i].type, args[i]))),
    );
    return `${left} IN (${this.plainList(rows, args.length)})`;
  }

  protected plainList(rows: readonly string[], _width: number): string {
    return rows.join(', ');
  }

  protected inPackedList(left: string, node: InListNode, rows: readonly Row[]): string {
    return `${left} IN (${this.packedRows(node.types, rows)})`;
  }

  protected call(node: CallNode): string {
    const { op, args } = node;
    const list = () => args.map((arg) => this.expr(arg));
    switch (op) {
      case 'plus':
      case 'minus':
      case 'times':
        return `(${list().join(` ${SYMBOLS[op]} `)})`;
      case 'div':
      case 'intDiv':
      case 'mod':
      case 'decimalDiv':
        return this.division(node, this.expr(args[0]), `nullif(${this.expr(args[1])}, 0)`);
      case 'concat':
        return `(${list().join(' || ')})`;
      case 'abs':
      case 'lower':
      case 'upper':
      case 'length':
      case 'replace':
      case 'coalesce':
        return `${op}(${list().join(', ')})`;
      case 'case': {
        let text = 'CASE';
        for (let i = 0; i + 1 < args.length; i += 2)
          text += ` WHEN ${this.condition(args[i])} THEN ${this.expr(args[i + 1])}`;
        return `${text} ELSE ${this.expr(args[args.length - 1])} END`;
      }
      case 'cast':
        return this.cast(args[0], node.type);
      case 'jsonAt':
        return this.jsonAt(
          this.expr(args[0]),
          args.slice(1).map((step) => (step as ValueNode).value),
        );
      default:
        return `(${this.condition(node)})`;
    }
  }

  /** `divisor` is already NULL where it was zero. */
  protected division(node: CallNode, dividend: string, divisor: string): string {
    return `(${dividend} ${node.op === 'mod' ? '%' : '/'} ${divisor})`;
  }

  protected aggregate({ fn, arg, distinct, over }: AggregateCall): string {
    return `${fn}(${distinct ? 'DISTINCT ' : ''}${arg ? this.expr(arg) : '*'})${over}`;
  }

  protected window(node: WindowNode): string {
    const clauses: string[] = [];
    const partitions = node.partitionBy.filter((key) => !isConstant(key));
    if (partitions.length > 0) clauses.push(`PARTITION BY ${partitions.map((key) => this.expr(key)).join(', ')}`);
    const order = this.orderBy(node.orderBy) || this.emptyWindowOrder(node);
    if (order) clauses.push(order);
    const over = ` OVER (${clauses.join(' ')})`;
    const { fn, type, args } = node;
    if (fn === 'lag' || fn === 'lead') return `${fn}(${this.expr(args[0])}, ${node.distance})${over}`;
    if (fn === 'rowNumber' || fn === 'rank' || fn === 'denseRank') return `${RANKINGS[fn]}()${over}`;
    return this.aggregate({ fn, type, arg: args[0], distinct: false, over });
  }

  /** For engines on which some window functions need an ORDER BY. */
  protected emptyWindowOrder(_node: WindowNode): string {
    return '';
  }

  protected orderBy(terms: readonly OrderTerm[]): string {
    const kept = terms.filter((term) => !isConstant(term.expr));
    return kept.length === 0 ? '' : `ORDER BY ${kept.map((term) => this.orderTerm(term)).join(', ')}`;
  }

  /** Whether the engine, left alone, sorts NULL before every value. */
  protected readonly nullIsLeast: boolean = true;

  protected orderTerm(term: OrderTerm): string {
    const key = this.comparand(term.expr, term.expr.type) + (term.descending ? ' DESC' : '');
    const natural = term.nullsFirst === (this.nullIsLeast !== term.descending);
    return natural || !mayBeNull(term.expr) ? key : this.placeNulls(key, term);
  }

  protected placeNulls(key: string, term: OrderTerm): string {
    return `${key} NULLS ${term.nullsFirst ? 'FIRST' : 'LAST'}`;
  }

  protected fragment(node: FragmentNode): string {
    this.hasRawSql = true;
    let text = '';
    for (const part of node.parts) {
      if (typeof part === 'string') text += part;
      else text += 'identifier' in part ? this.quote(part.identifier) : this.fragmentArgument(node.args[part.arg]);
    }
    // A comment at its end must not swallow the rest of the statement, which may hold a tenant's filter.
    return /(--|#)[^\n]*$/.test(text) ? `${text}\n` : text;
  }

  protected fragmentArgument(node: Expr): string {
    return this.expr(node);
  }
}

/** The same for every row on one shard. */
export const isConstant = (node: Expr): boolean => node.kind === 'value' || node.kind === 'shardId';
