import { createHash } from 'node:crypto';
import { MappingError } from '../errors.js';
import type { CompiledSql } from '../sql/compiler/statements.js';
import { MAX_NAME_BYTES, shorten } from '../sql/names.js';
import type { EngineSql, Table, TableColumn, TableForeignKey, TableIndex } from '../sql/table.js';
import type { Introspection } from './introspection.js';

/** A name that says what it is for, with a hash so that no two tables or column lists give the same one. */
function constraintName(table: Table, columns: readonly TableColumn[], suffix: string, extra = ''): string {
  const names = [table.name, ...columns.map((column) => column.name)];
  const hash = createHash('sha256')
    .update([...names, extra].join('\0'))
    .digest('hex')
    .slice(0, 6);
  return `${shorten(names.join('_'), MAX_NAME_BYTES - suffix.length - 8)}_${hash}_${suffix}`;
}

export function indexName(table: Table, index: TableIndex): string {
  return index.name ?? constraintName(table, index.columns, index.unique ? 'key' : 'idx');
}

export function foreignKeyName(table: Table, key: TableForeignKey): string {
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
  protected abstract readonly engine: string;

  /** Gives one row for each table in the shard, with its name. */
  abstract listTables(): CompiledSql;
  abstract dropTables(names: readonly string[]): string[];
  protected abstract columnType(column: TableColumn): string;

  /** Statements that keep other processes from changing the schema, inside a transaction. */
  lock(): CompiledSql[] {
    return [];
  }

  /** Undoes what `lock` did, where the end of the transaction does not. */
  unlock(): CompiledSql[] {
    return [];
  }

  /** Tables may refer to each other in a cycle, so their foreign keys come last. */
  createTables(tables: readonly Table[]): string[] {
    return [
      ...tables.flatMap((table) => [
        this.createTable(table, []),
        ...table.indexes.map((index) => this.createIndex(table, index)),
      ]),
      ...tables.flatMap((table) =>
        constraintsOf(table).map(
          (key) => `ALTER TABLE ${this.tableName(table.name)} ADD ${this.foreignKey(table, key)}`,
        ),
      ),
    ];
  }

  protected quote(name: string): string {
    return `"${name.replaceAll('"', '""')}"`;
  }

  /** DDL takes no parameters, so an enumeration's members are written as text. */
  protected textLiteral(text: string): string {
    return `'${text.replaceAll("'", "''")}'`;
  }

  protected tableName(name: string): string {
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

  protected columnDefinition(column: TableColumn): string {
    const name = this.quote(column.name);
    let text = `${name} ${this.columnType(column)}`;
    if (column.computed) text += ` GENERATED ALWAYS AS (${this.columnSql(column, column.computed)}) STORED`;
    text += this.nullability(column);
    if (column.serverDefault) text += ` DEFAULT (${this.columnSql(column, column.serverDefault)})`;
    const { values } = column.type;
    return values
      ? `${text} CHECK (${name} IN (${values.map((member) => this.textLiteral(member)).join(', ')}))`
      : text;
  }

  protected nullability(column: TableColumn): string {
    return column.nullable ? '' : ' NOT NULL';
  }

  protected columnSql(column: TableColumn, sql: EngineSql): string {
    const text = typeof sql === 'string' ? sql : sql[this.engine];
    if (text === undefined)
      throw new MappingError(`${column.subject} has no SQL for ${this.engine}. Add the key '${this.engine}' to it.`);
    return text;
  }

  protected indexColumns(index: TableIndex): string {
    return this.columnList(index.columns);
  }

  protected createIndex(table: Table, index: TableIndex): string {
    return `CREATE ${index.unique ? 'UNIQUE ' : ''}INDEX ${this.quote(indexName(table, index))} ON ${this.tableName(table.name)} (${this.indexColumns(index)})`;
  }

  protected foreignKey(table: Table, key: TableForeignKey): string {
    const target = `${this.tableName(key.target.name)} (${this.columnList(key.targetColumns)})`;
    const action = key.onDelete ? ` ON DELETE ${key.onDelete.toUpperCase()}` : '';
    return `CONSTRAINT ${this.quote(foreignKeyName(table, key))} FOREIGN KEY (${this.columnList(key.columns)}) REFERENCES ${target}${action}`;
  }
}
