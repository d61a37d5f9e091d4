import type { RawResult } from '../engines/engine.js';
import type { CompiledSql } from '../sql/compiler/statements.js';
import type { Table, TableColumn, TableForeignKey, TableIndex } from '../sql/table.js';
import { type SchemaDialect, statementText } from './ddl.js';
import type { FoundColumn, FoundForeignKey, FoundIndex, FoundTable } from './introspection.js';

/** Changes one table that is there. An engine overrides what it spells differently, or cannot do in place. */
export abstract class TableChanges {
  protected readonly schema: SchemaDialect;
  protected readonly table: FoundTable;
  protected readonly send: (sql: CompiledSql) => Promise<RawResult>;

  constructor(schema: SchemaDialect, table: FoundTable, send: (sql: CompiledSql) => Promise<RawResult>) {
    this.schema = schema;
    this.table = table;
    this.send = send;
  }

  protected get name(): string {
    return this.schema.tableName(this.table.name);
  }

  protected async run(...statements: readonly string[]): Promise<void> {
    for (const sql of statements) await this.send(statementText(sql));
  }

  protected alter(...clauses: readonly string[]): Promise<void> {
    return this.run(`ALTER TABLE ${this.name} ${clauses.join(', ')}`);
  }

  abstract alterColumn(found: FoundColumn, column: TableColumn): Promise<void>;

  rename(to: string): Promise<void> {
    return this.alter(`RENAME TO ${this.schema.quote(to)}`);
  }

  drop(): Promise<void> {
    return this.run(`DROP TABLE ${this.name}`);
  }

  addColumn(column: TableColumn): Promise<void> {
    return this.alter(`ADD ${this.schema.columnDefinition(column)}`);
  }

  renameColumn(from: string, to: string): Promise<void> {
    return this.alter(`RENAME COLUMN ${this.schema.quote(from)} TO ${this.schema.quote(to)}`);
  }

  dropColumn({ name }: FoundColumn): Promise<void> {
    return this.alter(`DROP COLUMN ${this.schema.quote(name)}`);
  }

  addIndex(table: Table, index: TableIndex): Promise<void> {
    return this.run(this.schema.createIndex(table, index));
  }

  dropIndex({ name }: FoundIndex): Promise<void> {
    return this.run(`DROP INDEX ${this.schema.quote(name)} ON ${this.name}`);
  }

  addForeignKey(table: Table, key: TableForeignKey): Promise<void> {
    return this.alter(`ADD ${this.schema.foreignKey(table, key)}`);
  }

  dropForeignKey({ name }: FoundForeignKey): Promise<void> {
    return this.alter(`DROP CONSTRAINT ${this.schema.quote(name)}`);
  }
}
