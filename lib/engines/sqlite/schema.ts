import { constraintsOf, SchemaDialect, statementText } from '../../schema/ddl.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import type { EngineSql, Table, TableColumn } from '../../sql/table.js';
import { isWhole } from '../../values/types.js';
import { SqliteChanges } from './alterations.js';
import { isWideDecimal } from './encoding.js';
import { SQLITE_INTROSPECTION } from './introspection.js';

export class SqliteSchema extends SchemaDialect {
  readonly introspection = SQLITE_INTROSPECTION;
  readonly engine = 'sqlite';

  changesTo(...[table, send]: Parameters<SchemaDialect['changesTo']>): SqliteChanges {
    return new SqliteChanges(this, table, send);
  }

  listTables(): CompiledSql {
    return statementText("SELECT name FROM sqlite_schema WHERE type = 'table'");
  }

  /** SQLite cannot add a foreign key later, but lets one name a table that is yet to come. */
  override createTables(tables: readonly Table[]): string[] {
    return tables.flatMap((table) => [
      this.createTable(
        table,
        constraintsOf(table).map((key) => this.foreignKey(table, key)),
      ),
      ...table.indexes.map((index) => this.createIndex(table, index)),
    ]);
  }

  /** Dropping the old copy of a table would otherwise delete the rows that refer to it. */
  override aroundAlterations(): { before: CompiledSql[]; after: CompiledSql[] } {
    return {
      before: [statementText('PRAGMA foreign_keys = OFF')],
      after: ['PRAGMA foreign_keys = ON', 'PRAGMA legacy_alter_table = OFF'].map((sql) => statementText(sql)),
    };
  }

  dropTables(names: readonly string[]): string[] {
    return ['PRAGMA defer_foreign_keys = ON', ...names.map((name) => `DROP TABLE IF EXISTS ${this.quote(name)}`)];
  }

  columnType({ type, serial }: TableColumn): string {
    if (serial) return 'INTEGER PRIMARY KEY AUTOINCREMENT';
    if (isWhole(type) || type.name === 'boolean') return 'INTEGER';
    if (type.name === 'real' || (type.name === 'decimal' && !isWideDecimal(type))) return 'REAL';
    return type.name === 'bytes' ? 'BLOB' : 'TEXT';
  }

  protected override primaryKey(table: Table): string {
    return table.primaryKey[0].serial ? '' : super.primaryKey(table);
  }

  /** Values made by SQL must have the same form as the ones that we write, or they would not compare. */
  override columnSql(column: TableColumn, sql: EngineSql): string {
    const text = super.columnSql(column, sql);
    const { type } = column;
    if (type.name === 'timestamp') return `strftime('%Y-%m-%dT%H:%M:%fZ', ${text})`;
    if (type.name === 'date') return `date(${text})`;
    if (type.name !== 'decimal') return text;
    return isWideDecimal(type)
      ? `iif((${text}) IS NULL, NULL, printf('%.${type.scale}f', ${text}))`
      : `round(${text}, ${type.scale})`;
  }
}
