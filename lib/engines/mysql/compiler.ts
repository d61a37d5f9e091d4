import { UnsupportedQueryError } from '../../errors.js';
import { numeralPattern } from '../../evaluate/casts.js';
import { orderAssignments } from '../../sql/assignments.js';
import { Compiler } from '../../sql/compiler/statements.js';
import { ExprList } from '../../sql/fingerprint.js';
import { allOf, columnOf, equals, selectAllFrom, TRUE } from '../../sql/nodes.js';
import { belongsInFrom, hasWindows, sortsDistinctByExpression } from '../../sql/subqueries.js';
import type {
  CallNode,
  ColumnNode,
  Conflict,
  DerivedFrom,
  Expr,
  FitNode,
  InsertNode,
  OrderTerm,
  Query,
  SelectNode,
  Source,
  StatementNode,
  SubqueryNode,
  UpdateNode,
  WindowNode,
} from '../../sql/tree.js';
import { findOwn, rewrite } from '../../sql/walk.js';
import { isWhole, MAX_PRECISION, MAX_SCALE, type Row, type SqlType, TEXT } from '../../values/types.js';
import { sortOutsideDistinct } from '../distinct.js';
import { jsonPath, rowsAsJson } from '../json-rows.js';
import { type Flavor, quoteName } from './flavors.js';
import { castType, encodeForMysql } from './types.js';

/** Overflows, and so stops an upsert whose conflict is not on its target. The error's text quotes this. */
export const WRONG_CONFLICT = 'exp(710';

const isTupleTest = (node: Expr): boolean =>
  (node.kind === 'inList' || node.kind === 'subquery') && node.args.length > 1;

export class MysqlCompiler extends Compiler {
  protected readonly longestPlainList = 2000;
  protected override readonly noFrom = ' FROM DUAL';
  readonly #flavor: Flavor;
  #incoming: Source | undefined;
  #isWrite = false;

  constructor(shard: string, packLists: boolean, flavor: Flavor) {
    super(shard, packLists);
    this.#flavor = flavor;
  }

  protected override quote(name: string): string {
    return quoteName(name);
  }

  protected encode(value: unknown, type: SqlType): unknown {
    return encodeForMysql(value, type);
  }

  /** The driver sends numbers as doubles, and exact values as text. */
  protected typed(placeholder: string, type: SqlType): string {
    const name = castType(type);
    return name ? `CAST(${placeholder} AS ${name})` : placeholder;
  }

  #binary(text: string): string {
    return `(CONVERT(${text} USING utf8mb4) COLLATE ${this.#flavor.binaryCollation})`;
  }

  protected packedRows(types: readonly SqlType[], rows: readonly Row[]): string {
    const definitions = types.map((type, i) => {
      const name = type.name === 'bytes' ? undefined : castType(type)?.replace('SIGNED', 'BIGINT');
      // A column of bounded length can be hashed and indexed, and a LONGTEXT cannot.
      const longest = name ? 0 : rows.reduce((most, row) => Math.max(most, (row[i] as string | null)?.length ?? 0), 0);
      const text = longest <= 120 && type.name !== 'json' ? 'VARCHAR(240)' : 'LONGTEXT';
      return `c${i} ${name ?? `${text} CHARACTER SET utf8mb4 COLLATE ${this.#flavor.binaryCollation}`} PATH '$[${i}]'`;
    });
    const cells = types.map((type, i) => (type.name === 'bytes' ? `unhex(c${i}) AS c${i}` : `c${i}`));
    const json = this.bind(rowsAsJson(types, rows, encodeForMysql), TEXT);
    return `SELECT ${cells.join(', ')} FROM JSON_TABLE(${json}, '$[*]' COLUMNS (${definitions.join(', ')})) AS given`;
  }

  protected override column(node: ColumnNode): string {
    return node.source === this.#incoming ? `VALUES(${this.quote(node.name)})` : super.column(node);
  }

  /** MariaDB takes a test on a tuple with a NULL in it to fail, even under NOT, and so turns outer joins into inner ones. */
  protected override expr(node: Expr): string {
    return isTupleTest(node) ? `coalesce(${super.expr(node)})` : super.expr(node);
  }

  protected override condition(node: Expr): string {
    const isAtRisk = node.kind === 'call' && node.op === 'not' && findOwn(node.args, isTupleTest).length > 0;
    return isAtRisk ? `NOT coalesce(${this.condition(node.args[0])})` : super.condition(node);
  }

  protected override call(node: CallNode): string {
    const { op, args, type } = node;
    if (op === 'concat') return `concat(${args.map((arg) => this.expr(arg)).join(', ')})`;
    if (op === 'length') return `char_length(${this.expr(args[0])})`;
    if ((op !== 'lower' && op !== 'upper') || type.native) return super.call(node);
    return this.#binary(`${op}(CONVERT(${this.expr(args[0])} USING utf8mb4) COLLATE ${this.#flavor.caseCollation})`);
  }

  protected override division(node: CallNode, dividend: string, divisor: string): string {
    if (node.op === 'intDiv') return `(${dividend} DIV ${divisor})`;
    const plain = super.division(node, dividend, divisor);
    // MariaDB's remainder can be a negative zero, which is not equal to zero.
    if (node.op === 'mod' && node.type.name === 'decimal') return `(${plain} + 0)`;
    return node.op === 'decimalDiv' ? `round(${plain}, ${node.type.scale})` : plain;
  }

  protected cast(operand: Expr, type: SqlType): string {
    const source = operand.type;
    const text = this.expr(operand);
    if (source.name === 'json') return this.#castJson(text, type);
    if (source.name === 'text')
      return `CASE WHEN ${text} REGEXP '^${numeralPattern(type)}\\\\z' THEN ${toNumber(widest(text), type)} END`;
    if (type.name === 'text') {
      if (source.name === 'timestamp')
        return this.#binary(`concat(left(date_format(${text}, '%Y-%m-%dT%H:%i:%s.%f'), 23), 'Z')`);
      if (source.name === 'boolean')
        return this.#binary(`CASE WHEN ${text} THEN 'true' WHEN NOT ${text} THEN 'false' END`);
      return this.#binary(
        source.name === 'decimal' ? `CAST(${text} AS DECIMAL(${MAX_PRECISION}, ${source.scale}))` : text,
      );
    }
    if (type.name === 'boolean') return `(${text} <> 0)`;
    if (type.name === 'decimal')
      return toNumber(source.name === 'real' || source.name === 'unknown' ? widest(text) : text, type);
    return isWhole(type) ? toNumber(text, type) : this.typed(text, type);
  }

  #castJson(json: string, type: SqlType): string {
    const kind = this.#binary(`JSON_TYPE(${json})`);
    if (type.name === 'text') return `CASE WHEN ${kind} = 'STRING' THEN ${this.#binary(`JSON_UNQUOTE(${json})`)} END`;
    const content = this.#binary(json);
    if (type.name === 'boolean') return `CASE WHEN ${kind} = 'BOOLEAN' THEN ${content} = 'true' END`;
    return `CASE WHEN ${kind} IN ('INTEGER', 'UNSIGNED INTEGER', 'DOUBLE', 'DECIMAL') THEN ${toNumber(`CAST(${content} AS DOUBLE)`, type)} END`;
  }

  protected fit({ args, type }: FitNode): string {
    const text = this.expr(args[0]);
    // 2^53 times 1024 is the first product that overflows, so exactly the unsafe values raise an error.
    if (type.name === 'integer') return `(${text} * 1024 * -1 DIV -1024)`;
    // The server would silently cut trailing spaces to make a text fit.
    return type.length === undefined
      ? text
      : `CASE WHEN char_length(${text}) > ${type.length} THEN concat(${text}, '.') ELSE ${text} END`;
  }

  /** The server takes position 0 of anything that is no array to be the thing itself, so each array is checked. */
  protected jsonAt(json: string, path: readonly unknown[]): string {
    const part = (steps: readonly unknown[]) => `JSON_EXTRACT(${json}, ${this.bind(jsonPath(steps), TEXT)})`;
    const kind = (steps: readonly unknown[]) => this.#binary(`JSON_TYPE(${part(steps)})`);
    const arrays = path.flatMap((step, i) => (typeof step === 'number' ? [`${kind(path.slice(0, i))} = 'ARRAY'`] : []));
    return `CASE WHEN ${[...arrays, `${kind(path)} <> 'NULL'`].join(' AND ')} THEN ${this.#binary(part(path))} END`;
  }

  protected override placeNulls(key: string, term: OrderTerm): string {
    return `${this.expr(term.expr)} IS NULL${term.nullsFirst ? ' DESC' : ''}, ${key}`;
  }

  protected override emptyWindowOrder({ fn }: WindowNode): string {
    return ['rank', 'denseRank', 'lag', 'lead'].includes(fn) ? 'ORDER BY (SELECT 1)' : '';
  }

  /** HAVING finds a group's key for certain only through an aggregate. */
  protected override having(select: SelectNode, condition: Expr): string {
    const keys = new ExprList(select.groupBy);
    const throughAggregate = (node: Expr): Expr | undefined => {
      if (node.kind === 'aggregate') return node;
      return keys.has(node)
        ? { kind: 'aggregate', type: node.type, fn: 'min', args: [node], distinct: false }
        : undefined;
    };
    return this.condition(rewrite(condition, { expr: throughAggregate, query: (query) => query }));
  }

  /** MariaDB loses rows when DISTINCT is sorted by an expression. A correlated select cannot be wrapped, and is the planner's. */
  protected override select(node: SelectNode): string {
    return super.select(sortsDistinctByExpression(node) ? sortOutsideDistinct(node) : node);
  }

  protected override enclosedBranch(branch: Query): string {
    return branch.kind === 'select' && !hasWindows(branch) ? `(${this.query(branch)})` : super.enclosedBranch(branch);
  }

  protected override subquery(node: SubqueryNode): string {
    return super.subquery(belongsInFrom(node) ? { ...node, query: selectAllFrom(node.query) } : node);
  }

  /** The first branch alone would set the width of each column, and longer values would not fit. */
  protected override recursiveOutput(expr: Expr): string {
    const { type } = expr;
    if (type.name === 'text') return `CAST(${this.expr(expr)} AS CHAR(65536))`;
    return this.typed(this.expr(expr), type);
  }

  protected override statement(node: StatementNode): string {
    this.#isWrite = node.kind === 'update' || node.kind === 'delete' || node.kind === 'insert';
    return super.statement(node);
  }

  /** MariaDB takes WITH only before a SELECT. */
  protected override cte(node: DerivedFrom): string {
    if (!this.#isWrite) return super.cte(node);
    this.#isWrite = false;
    const text = this.withCtes(() => `SELECT * FROM ${super.cte(node)}`);
    this.#isWrite = true;
    return `(${text})`;
  }

  protected override update(node: UpdateNode): string {
    const set = this.#flavor.isMariaDb ? node.set : (orderAssignments(node.set, node.target.source) ?? cannotSwap());
    if (!node.using) return super.update({ ...node, set });
    this.declare(node.using);
    const table = this.tableName(node.target.table);
    return `UPDATE ${this.from(node.using)} STRAIGHT_JOIN ${table} SET ${this.assignments(set, `${table}.`)}${this.where(node.where)}`;
  }

  /** ON DUPLICATE KEY fires for any unique key, so the first assignment checks that it was the target. */
  protected override conflict({ into }: InsertNode, { target, incoming, set, where }: Conflict): string {
    this.#incoming = incoming;
    const onTarget =
      allOf(target.map((key) => equals(columnOf(into, key), columnOf({ source: incoming }, key)))) ?? TRUE;
    const key = this.expr(columnOf(into, into.table.primaryKey[0]));
    const allowed = this.condition(allOf([onTarget, where]) ?? TRUE);
    const guard = `${key} = CASE WHEN ${allowed} THEN ${key} WHEN ${WRONG_CONFLICT} + (${key} IS NULL)) THEN ${key} END`;
    const ordered = this.#flavor.isMariaDb ? set : (orderAssignments(set, into.source) ?? cannotSwap());
    return ` ON DUPLICATE KEY UPDATE ${set.length === 0 ? guard : `${guard}, ${this.assignments(ordered)}`}`;
  }
}

function cannotSwap(): never {
  throw new UnsupportedQueryError(
    'MySQL assigns from left to right, so these columns cannot take values from each other in one statement. Use a separate update().',
  );
}

const widest = (text: string): string => `CAST(${text} AS DECIMAL(${MAX_PRECISION}, ${MAX_SCALE}))`;

/** DIV truncates toward zero and, unlike CAST, reports an overflow. */
function toNumber(number: string, type: SqlType): string {
  if (isWhole(type)) return `(${number} DIV 1)`;
  return type.name === 'decimal'
    ? `CAST(${number} AS DECIMAL(${type.precision}, ${type.scale}))`
    : `CAST(${number} AS DOUBLE)`;
}
