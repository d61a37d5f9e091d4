import { numeralPattern } from '../../evaluate/casts.js';
import type { AggregateCall } from '../../sql/compiler/expressions.js';
import { type CompiledSql, Compiler } from '../../sql/compiler/statements.js';
import { fingerprint, typeKey, valueKey } from '../../sql/fingerprint.js';
import { column, inList, itemsOf, newSource, optionalSources } from '../../sql/nodes.js';
import type { Table } from '../../sql/table.js';
import type {
  CallNode,
  Expr,
  FitNode,
  InListNode,
  InsertNode,
  Query,
  SelectNode,
  StatementNode,
  SubqueryNode,
  ValueNode,
} from '../../sql/tree.js';
import { freeSources } from '../../sql/walk.js';
import { getOrCreate } from '../../support.js';
import { isWhole, type Row, type SqlType, TEXT } from '../../values/types.js';
import { encodeValue } from '../encode.js';
import { jsonPath } from '../json-rows.js';
import { TYPE_NAMES } from './types.js';

export interface PostgresTraits {
  readonly schema: string | undefined;
  /** A collation under which lower() and upper() know every script. */
  readonly caseCollation: string;
}

const ordered = (sql: string, type: SqlType): string =>
  type.name === 'text' && !type.native ? `(${sql} COLLATE "C")` : sql;

export class PostgresCompiler extends Compiler {
  protected override readonly numbered = (position: number): string => `$${position}`;
  protected override readonly nullIsLeast = false;
  protected readonly longestPlainList = 0;
  readonly #traits: PostgresTraits;
  #twins: Map<string, string> | undefined;

  constructor(shard: string, traits: PostgresTraits) {
    super(shard, false);
    this.#traits = traits;
  }

  override compile(node: StatementNode): CompiledSql {
    const compiled = super.compile(node);
    return compiled.raw ? { ...compiled, schema: this.#traits.schema } : compiled;
  }

  protected override tableName(table: Table): string {
    const { schema } = this.#traits;
    return schema === undefined ? super.tableName(table) : `${this.quote(schema)}.${super.tableName(table)}`;
  }

  protected encode(value: unknown, type: SqlType): unknown {
    return encodeValue(value, type);
  }

  /** The server matches an expression to its twin in GROUP BY or DISTINCT only if their parameters and aliases are the same. */
  protected override select(node: SelectNode): string {
    if (node.groupBy.length > 0 || node.distinct) this.#twins ??= new Map();
    return super.select(node);
  }

  protected override bind(value: unknown, type: SqlType): string {
    return this.#shared(
      () => `${typeKey(type)} ${type.name === 'json' ? JSON.stringify(value) : valueKey(value)}`,
      () => super.bind(value, type),
    );
  }

  protected override subquery(node: SubqueryNode): string {
    return this.#shared(
      // A subquery that is written twice has new aliases the second time, which those inside it must follow.
      () => fingerprint(node) + [...freeSources(node)].map((source) => this.sourceName(source)).join(),
      () => super.subquery(node),
    );
  }

  #shared(keyOf: () => string, write: () => string): string {
    return this.#twins ? getOrCreate(this.#twins, keyOf(), write) : write();
  }

  protected typed(placeholder: string, type: SqlType): string {
    return type.name === 'unknown' ? placeholder : ordered(`${placeholder}::${TYPE_NAMES[type.name]}`, type);
  }

  /** Beside a column a value takes the column's collation, which lets the column's index serve. */
  protected override comparand(node: Expr, _other: SqlType, peer?: Expr): string {
    return node.kind === 'value' && node.type.name === 'text' && peer?.kind === 'column'
      ? `${this.bind(node.value, node.type)}::text`
      : this.expr(node);
  }

  /** In raw SQL a value behaves as a literal would, so that the server picks functions as the user expects. */
  protected override fragmentArgument(node: Expr): string {
    if (node.kind !== 'value') return this.expr(node);
    if (node.type.name === 'text' || node.value === null) return this.bind(node.value, { ...node.type, native: true });
    const isSmall = node.type.name === 'integer' && Math.abs(node.value as number) < 2 ** 31;
    return isSmall
      ? `${this.expr(node)}::integer`
      : node.type.name === 'real'
        ? `${this.expr(node)}::numeric`
        : this.value(node as ValueNode);
  }

  #array(rows: readonly Row[], index: number, type: SqlType): string {
    const values = rows.map((row) => this.encoded(row[index], type));
    const placeholder = this.#shared(
      () => `${typeKey(type)}[] ${valueKey(values)}`,
      () => this.parameters.bind(values),
    );
    return `${placeholder}::${TYPE_NAMES[type.name]}[]`;
  }

  #unnest(types: readonly SqlType[], rows: readonly Row[]): string {
    return `unnest(${types.map((type, i) => this.#array(rows, i, type)).join(', ')})`;
  }

  protected packedRows(types: readonly SqlType[], rows: readonly Row[]): string {
    const names = types.map((_, i) => `c${i}`);
    return `SELECT ${names.map((name, i) => `${ordered(name, types[i])} AS ${name}`).join(', ')} FROM ${this.#unnest(types, rows)} AS given (${names.join(', ')})`;
  }

  protected override inPackedList(left: string, node: InListNode, rows: readonly Row[]): string {
    return node.args.length === 1
      ? `${left} = ANY (${this.#array(rows, 0, node.types[0])})`
      : super.inPackedList(left, node, rows);
  }

  protected override insertedRows({ columns, rows }: InsertNode): string {
    const types = columns.map(({ type }) => type);
    if (rows.length > 1) return `SELECT * FROM ${this.#unnest(types, rows)}`;
    return `VALUES (${types.map((type, i) => this.bind(rows[0][i], type)).join(', ')})`;
  }

  protected override call(node: CallNode): string {
    const { op, args, type } = node;
    // length() is a 32-bit integer, and arithmetic on it would overflow early.
    if (op === 'length') return `${super.call(node)}::bigint`;
    if ((op !== 'lower' && op !== 'upper') || type.native) return super.call(node);
    return ordered(`${op}(${this.expr(args[0])} COLLATE ${this.quote(this.#traits.caseCollation)})`, type);
  }

  protected override division(node: CallNode, dividend: string, divisor: string): string {
    if (node.op === 'decimalDiv') {
      // One digit past the scale, cut exactly, is all that rounding half away from zero needs.
      const digits = node.type.scale + 1;
      return `round(div(${dividend} * 1e${digits}, ${divisor}) * 1e-${digits}, ${node.type.scale})`;
    }
    const isPlain = node.op !== 'intDiv' || node.args.every((arg) => isWhole(arg.type));
    return isPlain ? super.division(node, dividend, divisor) : `div(${dividend}::numeric, ${divisor}::numeric)::bigint`;
  }

  protected cast(operand: Expr, type: SqlType): string {
    const source = operand.type;
    const text = this.expr(operand);
    if (source.name === 'json') return this.#castJson(text, type);
    if (source.name === 'text')
      return `CASE WHEN ${text} ~ '^${numeralPattern(type)}$' THEN ${toNumber(`${text}::numeric`, type)} END`;
    if (source.name === 'timestamp') {
      const utc = `(${text} AT TIME ZONE 'UTC')`;
      return type.name === 'date' ? `${utc}::date` : ordered(`to_char(${utc}, 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')`, type);
    }
    if (source.name === 'date')
      return type.name === 'text'
        ? ordered(`to_char(${text}, 'YYYY-MM-DD')`, type)
        : `(${text}::timestamp AT TIME ZONE 'UTC')`;
    if (type.name === 'boolean' && isWhole(source)) return `(${text} <> 0)`;
    if (type.name === 'text' && source.name === 'decimal')
      return ordered(`round(${text}, ${source.scale})::text`, type);
    if (source.name === 'boolean' && isWhole(type)) return `${text}::integer::bigint`;
    // A double goes by its shortest text, since the direct cast keeps only 15 digits.
    if (type.name === 'decimal')
      return toNumber(source.name === 'real' ? `${text}::text::numeric` : `${text}::numeric`, type);
    if (isWhole(type) && !isWhole(source)) return toNumber(source.name === 'unknown' ? `${text}::numeric` : text, type);
    return ordered(`${text}::${TYPE_NAMES[type.name]}`, type);
  }

  #castJson(json: string, type: SqlType): string {
    const content = `(${json} #>> '{}')`;
    const [kind, converted] =
      type.name === 'text'
        ? ['string', content]
        : type.name === 'boolean'
          ? ['boolean', `${content}::boolean`]
          : ['number', toNumber(`${content}::numeric`, type)];
    return ordered(`CASE WHEN jsonb_typeof(${json}) = '${kind}' THEN ${converted} END`, type);
  }

  protected fit({ args, type }: FitNode): string {
    const text = this.expr(args[0]);
    // 2^53 times 1024 is the first product that overflows, so exactly the unsafe values raise an error.
    if (type.name === 'integer') return `(${text}::bigint * 1024 * -1 / -1024)`;
    // The server would silently cut trailing spaces to make a text fit.
    return type.length === undefined
      ? text
      : `CASE WHEN length(${text}) > ${type.length} THEN ${text} || '.' ELSE ${text} END`;
  }

  protected jsonAt(json: string, path: readonly unknown[]): string {
    return `nullif(jsonb_path_query_first(${json}, ${this.bind(`strict ${jsonPath(path)}`, TEXT)}::text::jsonpath, '{}', true), 'null')`;
  }

  protected override aggregate(call: AggregateCall): string {
    const { fn, type, arg, over } = call;
    if (fn === 'sum' && isWhole(type)) return `(${super.aggregate(call)})::bigint`;
    if (!arg || (fn !== 'min' && fn !== 'max')) return super.aggregate(call);
    if (type.name === 'boolean') return `${fn === 'min' ? 'bool_and' : 'bool_or'}(${this.expr(arg)})${over}`;
    if (type.name === 'uuid') return `(${fn}(${this.expr(arg)}::text COLLATE "C")${over})::uuid`;
    return type.name === 'bytes'
      ? `decode(${fn}(encode(${this.expr(arg)}, 'hex') COLLATE "C")${over}, 'hex')`
      : super.aggregate(call);
  }

  protected override enclosedBranch(branch: Query): string {
    return `(${this.query(branch)})`;
  }

  /** A recursive CTE needs the very same types in both branches, lengths and scales included. */
  protected override recursiveOutput(expr: Expr): string {
    return ordered(`${this.expr(expr)}::${TYPE_NAMES[expr.type.name]}`, expr.type);
  }

  /** The far side of an outer join cannot be locked. */
  protected override lock({ from }: SelectNode): string {
    const optional = optionalSources(from);
    const locked = itemsOf(from).filter((item) => item.kind === 'table' && !optional.includes(item.source));
    return locked.length === 0 ? '' : ` FOR UPDATE OF ${locked.map((item) => this.sourceName(item.source)).join(', ')}`;
  }

  /** With `returningOnly`, each row starts with the count of all rows written, and there is a row even without a key. */
  protected override statement(node: StatementNode): string {
    if ((node.kind !== 'update' && node.kind !== 'delete') || !node.returningOnly || !node.returning)
      return super.statement(node);
    const written = newSource('written');
    this.nameSource(written, 'written');
    const keys = node.target.table.primaryKey.map(({ type }, i) => column(written, `c${i}`, type));
    const head = `WITH shardwise_written (${node.returning.map((_, i) => `c${i}`).join(', ')}) AS (${super.statement(node)})`;
    const joined = `LEFT JOIN shardwise_written AS written ON ${this.condition(inList(keys, node.returningOnly))}`;
    return `${head} SELECT total.n, written.* FROM (SELECT count(*) AS n FROM shardwise_written) AS total ${joined}`;
  }
}

function toNumber(numeric: string, type: SqlType): string {
  if (type.name === 'decimal') return `round(${numeric}, ${type.scale})`;
  return isWhole(type) ? `trunc(${numeric})::bigint` : `${numeric}::double precision`;
}
