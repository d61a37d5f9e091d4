import { crypto } from '../crypto.js';
import type { RawResult } from '../engines/engine.js';
import { MappingError } from '../errors.js';
import type { CompiledSql } from '../sql/compiler/statements.js';
import { MAX_NAME_BYTES, shorten } from '../sql/names.js';
import type { EngineSql, Table, TableColumn, TableForeignKey, TableIndex } from '../sql/table.js';
import type { TableChanges } from './alterations.js';
import type { FoundTable, Introspection, StoredType } from './introspection.js';

/** A name that says what it is for, with a hash so that no two tables or column lists give the same one. */
function constraintName(table: Table, columns: readonly TableColumn[], suffix: string, extra = ''): string {
  const names = [table.name, ...columns.map((column) => column.name)];
  const hash = crypto()
    .createHash('sha256')
    .update([...names, extra].join('\0'))
    .digest('hex')
    .slice(0, 6);
  return `${shorten(names.join('_'), MAX_NAME_BYTES - suffix.length - 8)}_${hash}_${suffix}`;
}

export function indexName(table: Table, index: TableIndex): string {
  return index.name ?? constraintName(table, index.columns, index.unique ? 'key' : 'idx');
}

function foreignKeyName(table: Table, key: TableForeignKey): string {
  return constraintName(table, key.columns, 'fk', key.target.name);
}

export function constraintsOf(table: Table): TableForeignKey[] {
  return table.foreignKeys.filter((key) => !key.crossShard);
}

export function statementText(sql: string, params: readonly unknown[] = []): CompiledSql {
  return { sql, params, once: params.length === 0 };
}

/** Standard DDL. An engine overrides its types and what it spells differently. */
export abstract class SchemaDialect {
  abstract readonly introspection: Introspection;
  abstract readonly engine: string;
  /** A column cannot be altered while an index has it. */
  readonly rebuildsIndexes: boolean = false;
  /** What a statement that a user wrote needs, to find the shard's tables. */
  asUsersSql: Partial<CompiledSql> = {};

  /** Gives one row for each table in the shard, with its name. */
  abstract listTables(): CompiledSql;
  abstract dropTables(names: readonly string[]): string[];
  abstract changesTo(table: FoundTable, send: (sql: CompiledSql) => Promise<RawResult>): TableChanges;
  abstract columnType(column: TableColumn): string;

  /** Statements that keep other processes from changing the schema, inside a transaction. */
  lock(): CompiledSql[] {
    return [];
  }

  /** Run on a connection before and after a transaction that changes tables that hold rows. */
  aroundAlterations(): { before: CompiledSql[]; after: CompiledSql[] } {
    return { before: [], after: [] };
  }

  /** Undoes what `lock` did, where the end of the transaction does not. */
  unlock(): CompiledSql[] {
    return [];
  }

  /**
   * Reads the latest rows with these keys, and keeps them from being locked for a change until the transaction ends.
   * It gives no rows if the transaction cannot see the latest.
   */
  sharedRead(table: Table, keys: readonly string[], hint = ''): CompiledSql {
    const listed = keys.map((key) => this.textLiteral(key)).join(', ');
    return {
      sql: `SELECT ${this.columnList(table.columns)} FROM ${this.tableName(table.name)}${hint} WHERE ${this.columnList(table.primaryKey)} IN (${listed})`,
      params: [],
    };
  }

  /** For `commitIf`: locks as `sharedRead` does, and holds unless the row's value starts with a greater number. */
  guardOfCommit?(table: Table, key: string, most: number): string;

  /** Where locking the rows does not keep `sharedRead` out, these statements do. */
  excludeSharedReads(): CompiledSql[] {
    return [];
  }

  /** For an engine that will not delete a row that points at itself. */
  checkForeignKeys(_on: boolean): CompiledSql[] {
    return [];
  }

  /** Tables may refer to each other in a cycle, so their foreign keys come last. */
  createTables(tables: readonly Table[]): string[] {
    return [
      ...tables.flatMap((table) => [
        this.createTable(table, []),
        ...table.indexes.flatMap((index) => this.asStored(table, index)).map((index) => this.createIndex(table, index)),
      ]),
      ...tables.flatMap((table) =>
        constraintsOf(table).map(
          (key) => `ALTER TABLE ${this.tableName(table.name)} ADD ${this.foreignKey(table, key)}`,
        ),
      ),
    ];
  }

  quote(name: string): string {
    return `"${name.replaceAll('"', '""')}"`;
  }

  /** DDL takes no parameters, so an enumeration's members are written as text. */
  textLiteral(text: string): string {
    return `'${text.replaceAll("'", "''")}'`;
  }

  tableName(name: string): string {
    return this.quote(name);
  }

  protected columnList(columns: readonly TableColumn[]): string {
    return columns.map((column) => this.quote(column.name)).join(', ');
  }

  protected createTable(table: Table, extras: readonly string[]): string {
    const parts = [...table.columns.map((column) => this.columnDefinition(column)), this.primaryKey(table), ...extras];
    return `CREATE TABLE ${this.tableName(table.name)} (${parts.filter(Boolean).join(', ')})`;
  }

  protected primaryKey(table: Table): string {
    return `PRIMARY KEY (${this.columnList(table.primaryKey)})`;
  }

  columnDefinition(column: TableColumn): string {
    const name = this.quote(column.name);
    let text = `${name} ${this.columnType(column)}`;
    if (column.computed) text += ` GENERATED ALWAYS AS (${this.columnSql(column, column.computed)}) STORED`;
    text += this.nullability(column);
    if (column.serverDefault) text += ` DEFAULT (${this.columnSql(column, column.serverDefault)})`;
    const check = this.memberCheck(column);
    return check ? `${text} ${check}` : text;
  }

  /** The check that keeps a column to its values, where its type does not. */
  memberCheck({ name, type }: TableColumn): string | undefined {
    return (
      type.values &&
      `CHECK (${this.quote(name)} IN (${type.values.map((member) => this.textLiteral(member)).join(', ')}))`
    );
  }

  /** An index as the engine can have it, if it can. */
  asStored(_table: Table, index: TableIndex): TableIndex[] {
    return [index];
  }

  /** The most code points that a stored text of this size is sure to hold. */
  lengthIn({ size }: StoredType): number {
    return size[0];
  }

  nullability(column: TableColumn): string {
    return column.nullable ? '' : ' NOT NULL';
  }

  columnSql(column: TableColumn, sql: EngineSql): string {
    const text = typeof sql === 'string' ? sql : sql[this.engine];
    if (text === undefined)
      throw new MappingError(`${column.subject} has no SQL for ${this.engine}. Add the key '${this.engine}' to it.`);
    return text;
  }

  protected indexColumns(index: TableIndex): string {
    return this.columnList(index.columns);
  }

  createIndex(table: Table, index: TableIndex): string {
    return `CREATE ${index.unique ? 'UNIQUE ' : ''}INDEX ${this.quote(indexName(table, index))} ON ${this.tableName(table.name)} (${this.indexColumns(index)})`;
  }

  foreignKey(table: Table, key: TableForeignKey): string {
    const target = `${this.tableName(key.target.name)} (${this.columnList(key.targetColumns)})`;
    const action = key.onDelete ? ` ON DELETE ${key.onDelete.toUpperCase()}` : '';
    return `CONSTRAINT ${this.quote(foreignKeyName(table, key))} FOREIGN KEY (${this.columnList(key.columns)}) REFERENCES ${target}${action}`;
  }
}
