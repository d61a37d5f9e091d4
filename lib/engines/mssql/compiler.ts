import { UnsupportedQueryError } from '../../errors.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { allOf, columnOf, equals, FALSE, numbered, selectNode, value } from '../../sql/nodes.js';
import type { TableColumn } from '../../sql/table.js';
import type {
  Conflict,
  DeleteNode,
  From,
  InsertNode,
  StatementNode,
  TableFrom,
  UpdateNode,
  WriteNode,
} from '../../sql/tree.js';
import { freeColumns } from '../../sql/walk.js';
import type { SqlType } from '../../values/types.js';
import { MssqlSelects } from './selects.js';
import { BINARY_COLLATION, isBinaryText, typeName } from './types.js';

/** The first column of the result that ends every write. Under NOCOUNT or with triggers, the driver's own count is wrong. */
export const COUNT_LABEL = 'shardwise_count';

const WRITTEN = '@shardwise_written';
/** Past this many values, a statement that has too many sends the others as one JSON array. */
const OWN_PARAMETERS = 1500;
const LONGEST_JSON_VALUE = 4000;

const targetOf = (node: WriteNode): TableFrom => (node.kind === 'insert' ? node.into : node.target);

/** The columns that `returning` reads. The key is among them, so that there is at least one. */
function returnedColumns(node: WriteNode): TableColumn[] {
  const { source, table } = targetOf(node);
  const read = (node.returning ?? []).flatMap(freeColumns).filter((column) => column.source === source);
  const names = new Set(read.map((column) => (column.kind === 'column' ? column.name : '')));
  return table.columns.filter((column) => names.has(column.name) || column === table.primaryKey[0]);
}

/** Statements in T-SQL. A write is a batch: the write, its returned rows, and its count. */
export class MssqlCompiler extends MssqlSelects {
  protected override readonly numbered = (position: number): string => `@p${position}`;
  readonly #spilled: string[] = [];
  #spillMark: string | undefined;
  #bound = 0;
  /** Stands for the table variable while the returned rows are selected. */
  #written: From | undefined;

  override compile(node: StatementNode): CompiledSql {
    const compiled = super.compile(node);
    if (!this.#spillMark) return compiled;
    return {
      ...compiled,
      params: compiled.params.map((param) => (param === this.#spilled ? JSON.stringify(param) : param)),
    };
  }

  protected override bind(content: unknown, type: SqlType): string {
    const encoded =
      this.packLists && ++this.#bound > OWN_PARAMETERS && type.name !== 'unknown' ? this.encode(content, type) : null;
    if (typeof encoded === 'object' || String(encoded).length > LONGEST_JSON_VALUE) return super.bind(content, type);
    this.#spillMark ??= this.parameters.bind(this.#spilled);
    return `JSON_VALUE(${this.#spillMark}, '$[${this.#spilled.push(String(encoded)) - 1}]')`;
  }

  protected override statement(node: StatementNode): string {
    if (node.kind === 'select' || node.kind === 'set' || node.kind === 'raw')
      return this.whole(() => this.result(node));
    this.declare(targetOf(node));
    const write = this.whole(() => {
      if (node.kind === 'insert') return this.insert(node);
      return node.kind === 'update' ? this.update(node) : this.delete(node);
    });
    const serial = node.kind === 'insert' ? ', CAST(SCOPE_IDENTITY() AS bigint) AS [id]' : '';
    const steps = [write, `SELECT CAST(@@ROWCOUNT AS bigint) AS [${COUNT_LABEL}]${serial}`];
    if (node.kind === 'insert' && node.columns.some((column) => column.serial)) {
      const setting = `SET IDENTITY_INSERT ${this.tableName(node.into.table)}`;
      steps.unshift(`${setting} ON`);
      steps.push(`${setting} OFF`);
    }
    return `${(node.returning ? this.#withReturned(node, steps) : steps).join('; ')};`;
  }

  /** OUTPUT goes INTO a variable, since a bare one fails on a table with triggers, and can hold no subquery. */
  #withReturned(node: WriteNode, steps: readonly string[]): string[] {
    const definitions = returnedColumns(node).map(
      ({ name, type }) =>
        `${this.quote(name)} ${typeName(type)}${isBinaryText(type) ? ` COLLATE ${BINARY_COLLATION}` : ''}`,
    );
    this.#written = { ...targetOf(node) };
    const select = selectNode({ columns: numbered(node.returning ?? []), from: this.#written });
    return [`DECLARE ${WRITTEN} TABLE (${definitions.join(', ')})`, ...steps, this.whole(() => this.result(select))];
  }

  protected override from(node: From): string {
    return node === this.#written && node.kind === 'table'
      ? `${WRITTEN} AS ${this.sourceName(node.source)}`
      : super.from(node);
  }

  #output(node: WriteNode): string {
    if (!node.returning) return '';
    const side = node.kind === 'delete' ? 'DELETED' : 'INSERTED';
    return ` OUTPUT ${returnedColumns(node)
      .map(({ name }) => `${side}.${this.quote(name)}`)
      .join(', ')} INTO ${WRITTEN}`;
  }

  protected override insertedRows({ columns, rows }: InsertNode): string {
    return `VALUES ${rows.map((row) => `(${columns.map(({ type }, i) => this.value(value(type, row[i]))).join(', ')})`).join(', ')}`;
  }

  protected override insert(node: InsertNode): string {
    const table = this.tableName(node.into.table);
    if (node.columns.length === 0) return `INSERT INTO ${table}${this.#output(node)} DEFAULT VALUES`;
    if (node.conflict) return this.#merge(node, node.conflict);
    return `INSERT INTO ${table} (${this.columnList(node.columns)})${this.#output(node)} ${this.insertedRows(node)}`;
  }

  /** Without HOLDLOCK, two sessions could both find no row and both insert. */
  #merge(node: InsertNode, { target, incoming, set, where }: Conflict): string {
    const { into, columns } = node;
    const given = new Set(columns.map(({ name }) => name));
    for (const column of set.flatMap((assignment) => freeColumns(assignment.value))) {
      if (column.kind !== 'column' || column.source !== incoming || given.has(column.name)) continue;
      throw new UnsupportedQueryError(
        `On SQL Server, onConflict() cannot read the incoming ${column.name}, which the database would make. Give it a value in every row.`,
      );
    }
    this.nameSource(incoming, '[shardwise_incoming]');
    const incomingOf = (column: TableColumn) => columnOf({ source: incoming }, column);
    const on = allOf(target.map((key) => (given.has(key.name) ? equals(columnOf(into, key), incomingOf(key)) : FALSE)));
    const list = this.columnList(columns);
    const matched = `WHEN MATCHED${where ? ` AND (${this.condition(where)})` : ''} THEN UPDATE SET`;
    return [
      `MERGE INTO ${this.tableName(into.table)} WITH (HOLDLOCK)`,
      `USING (${this.insertedRows(node)}) AS ${this.sourceName(incoming)} (${list}) ON ${this.condition(on ?? FALSE)}`,
      ...(set.length > 0 ? [`${matched} ${this.assignments(set)}`] : []),
      `WHEN NOT MATCHED THEN INSERT (${list}) VALUES (${columns.map((column) => this.column(incomingOf(column))).join(', ')})${this.#output(node)}`,
    ].join(' ');
  }

  protected override update(node: UpdateNode): string {
    if (node.using) this.declare(node.using);
    const using = node.using ? ` FROM ${this.from(node.using)}` : '';
    return `UPDATE ${this.tableName(node.target.table)} SET ${this.assignments(node.set)}${this.#output(node)}${using}${this.where(node.where)}`;
  }

  protected override delete(node: DeleteNode): string {
    return `DELETE FROM ${this.tableName(node.target.table)}${this.#output(node)}${this.where(node.where)}`;
  }
}
