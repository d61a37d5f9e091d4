import { indexName, SchemaDialect, statementText } from '../../schema/ddl.js';
import type { StoredType } from '../../schema/introspection.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import type { Table, TableColumn, TableForeignKey, TableIndex } from '../../sql/table.js';
import type { SqlType } from '../../values/types.js';
import { MssqlChanges } from './alterations.js';
import { MSSQL_INTROSPECTION } from './introspection.js';
import {
  asBinaryText,
  BINARY_COLLATION,
  isBinaryText,
  LONGEST_VARCHAR,
  lengthOf,
  quoteName,
  typeName,
} from './types.js';

/** The size in a column's type, or undefined for `max`. A character takes up to four bytes, or two UTF-16 units. */
function sizeOf({ name, length, native }: SqlType): number | undefined {
  const bytes = length === undefined ? Infinity : length * (name === 'text' ? 4 : 1);
  if (bytes > LONGEST_VARCHAR) return undefined;
  return native ? bytes / 2 : bytes;
}

const isUnbounded = ({ type }: TableColumn): boolean =>
  ['text', 'bytes', 'json'].includes(type.name) && sizeOf(type) === undefined;

const storedType = ({ type }: TableColumn): string => typeName(type).replace('max', String(sizeOf(type) ?? 'max'));

export class MssqlSchema extends SchemaDialect {
  readonly introspection = MSSQL_INTROSPECTION;
  readonly engine = 'mssql';
  override readonly rebuildsIndexes = true;

  changesTo(...[table, send]: Parameters<SchemaDialect['changesTo']>): MssqlChanges {
    return new MssqlChanges(this, table, send);
  }

  listTables(): CompiledSql {
    return statementText('SELECT name FROM sys.tables WHERE schema_id = SCHEMA_ID()');
  }

  override lock(): CompiledSql[] {
    return [
      statementText(
        "DECLARE @status int; EXEC @status = sp_getapplock @Resource = N'shardwise schema', @LockMode = 'Exclusive', @LockTimeout = 60000; " +
          "IF @status < 0 THROW 50000, 'Another process is changing the schema.', 1;",
      ),
    ];
  }

  override sharedRead(table: Table, keys: readonly string[]): CompiledSql {
    return super.sharedRead(table, keys, ' WITH (REPEATABLEREAD)');
  }

  /** An unbounded column cannot be part of a key, so an index that only speeds up reads ends before it. */
  override asStored(table: Table, index: TableIndex): TableIndex[] {
    const end = index.unique ? -1 : index.columns.findIndex(isUnbounded);
    if (end < 0) return [index];
    return end === 0 ? [] : [{ ...index, columns: index.columns.slice(0, end), name: indexName(table, index) }];
  }

  override lengthIn({ name, size }: StoredType): number {
    return name === 'text' ? Math.floor(size[0] / 4) : size[0];
  }

  /** Tables may refer to each other in a cycle, so their foreign keys go first. */
  dropTables(names: readonly string[]): string[] {
    if (names.length === 0) return [];
    const ids = names.map((name) => `OBJECT_ID(${this.textLiteral(quoteName(name))})`).join(', ');
    const drop = "N'ALTER TABLE ' + QUOTENAME(OBJECT_NAME(parent_object_id)) + N' DROP CONSTRAINT ' + QUOTENAME(name)";
    return [
      `DECLARE @drops nvarchar(max); SELECT @drops = STRING_AGG(CAST(${drop} AS nvarchar(max)), N'; ') FROM sys.foreign_keys WHERE parent_object_id IN (${ids}); EXEC sp_executesql @drops;`,
      ...names.map((name) => `DROP TABLE IF EXISTS ${quoteName(name)}`),
    ];
  }

  override quote(name: string): string {
    return quoteName(name);
  }

  override textLiteral(text: string): string {
    return `N${super.textLiteral(text)}`;
  }

  columnType(column: TableColumn): string {
    if (column.serial) return 'bigint IDENTITY(1, 1)';
    return storedType(column) + (isBinaryText(column.type) ? ` COLLATE ${BINARY_COLLATION}` : '');
  }

  override columnDefinition(column: TableColumn): string {
    const { type, computed } = column;
    const name = this.quote(column.name);
    if (computed) {
      const sql = `(${this.columnSql(column, computed)})`;
      const converted = isBinaryText(type)
        ? asBinaryText(`CAST(${sql} AS nvarchar(max))`, storedType(column))
        : `CAST(${sql} AS ${storedType(column)})`;
      return `${name} AS ${converted} PERSISTED`;
    }
    return super.columnDefinition(column);
  }

  /** Sizes count bytes, so a check counts the characters. */
  override memberCheck(column: TableColumn): string | undefined {
    const { name, type } = column;
    const isBounded = type.name === 'text' && type.length !== undefined;
    return (
      super.memberCheck(column) ?? (isBounded ? `CHECK (${lengthOf(this.quote(name))} <= ${type.length})` : undefined)
    );
  }

  override nullability(column: TableColumn): string {
    return column.nullable ? ' NULL' : ' NOT NULL';
  }

  /** A plain unique index admits only one NULL. */
  override createIndex(table: Table, index: TableIndex): string {
    const present = index.columns
      .filter((column) => index.unique && column.nullable)
      .map(({ name }) => `${this.quote(name)} IS NOT NULL`);
    return super.createIndex(table, index) + (present.length > 0 ? ` WHERE ${present.join(' AND ')}` : '');
  }

  /** There is no RESTRICT, and the default refuses the delete as well. */
  override foreignKey(table: Table, key: TableForeignKey): string {
    return super.foreignKey(table, key.onDelete === 'restrict' ? { ...key, onDelete: undefined } : key);
  }
}
