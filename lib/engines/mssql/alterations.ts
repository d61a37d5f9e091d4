import { TableChanges } from '../../schema/alterations.js';
import { statementText } from '../../schema/ddl.js';
import type { FoundColumn, FoundIndex } from '../../schema/introspection.js';
import type { TableColumn } from '../../sql/table.js';

export class MssqlChanges extends TableChanges {
  override async rename(to: string): Promise<void> {
    await this.send(statementText("EXEC sp_rename @p1, @p2, N'OBJECT'", [this.name, to]));
  }

  /** The server refuses to rename a column that a check names, so each is made again with the new name. */
  override async renameColumn(from: string, to: string): Promise<void> {
    const [before, after] = [from, to].map((name) => this.schema.quote(name));
    const checks = await this.#dropRules(from, ['check']);
    await this.send(statementText("EXEC sp_rename @p1, @p2, N'COLUMN'", [`${this.name}.${before}`, to]));
    for (const check of checks) await this.alter(`ADD CHECK ${check.replaceAll(before, () => after)}`);
  }

  /** Checks and defaults are objects of their own here, and stand in the way of any change. Gives their definitions. */
  async #dropRules(column: string, kinds: readonly ('check' | 'default')[]): Promise<string[]> {
    const where =
      "parent_object_id = OBJECT_ID(@p1) AND parent_column_id = COLUMNPROPERTY(OBJECT_ID(@p1), @p2, 'ColumnId')";
    const listing = kinds
      .map((kind) => `SELECT name, definition FROM sys.${kind}_constraints WHERE ${where}`)
      .join(' UNION ALL ');
    const { rows } = await this.send(statementText(listing, [this.name, column]));
    for (const [name] of rows) await this.alter(`DROP CONSTRAINT ${this.schema.quote(String(name))}`);
    return rows.map(([, definition]) => String(definition));
  }

  override async dropColumn(found: FoundColumn): Promise<void> {
    await this.#dropRules(found.name, ['check', 'default']);
    await super.dropColumn(found);
  }

  /** Its indexes are dropped and made again by the caller, as `rebuildsIndexes` asks. */
  async alterColumn(found: FoundColumn, column: TableColumn): Promise<void> {
    const { schema } = this;
    const name = schema.quote(found.name);
    await this.#dropRules(found.name, ['check', 'default']);
    await this.alter(
      `ALTER COLUMN ${name} ${schema.columnType({ ...column, serial: false })}${schema.nullability(column)}`,
    );
    if (column.serverDefault)
      await this.alter(`ADD DEFAULT (${schema.columnSql(column, column.serverDefault)}) FOR ${name}`);
    const check = schema.memberCheck(column);
    if (check) await this.alter(`ADD ${check}`);
  }

  override dropIndex(index: FoundIndex): Promise<void> {
    const { schema } = this;
    const isConstraint = `EXISTS (SELECT 1 FROM sys.key_constraints WHERE parent_object_id = OBJECT_ID(${schema.textLiteral(this.name)}) AND name = ${schema.textLiteral(index.name)})`;
    return this.run(
      `IF ${isConstraint} ALTER TABLE ${this.name} DROP CONSTRAINT ${schema.quote(index.name)} ELSE DROP INDEX ${schema.quote(index.name)} ON ${this.name}`,
    );
  }
}
