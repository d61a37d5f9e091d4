import { TableChanges } from '../../schema/alterations.js';
import { statementText } from '../../schema/ddl.js';
import type { FoundColumn, FoundIndex } from '../../schema/introspection.js';
import type { TableColumn } from '../../sql/table.js';

export class PostgresChanges extends TableChanges {
  /** Without USING, a text that is too long is an error. With it, it would be cut. */
  alterColumn(found: FoundColumn, column: TableColumn): Promise<void> {
    const { schema } = this;
    const own = `ALTER COLUMN ${schema.quote(found.name)}`;
    const { serverDefault, type } = column;
    const check = schema.memberCheck(column);
    return this.alter(
      ...(found.members ? [`DROP CONSTRAINT ${schema.quote(found.members.constraint)}`] : []),
      `${own} TYPE ${schema.columnType({ ...column, serial: false })}${type.name === 'json' ? ` USING ${schema.quote(found.name)}::jsonb` : ''}`,
      `${own} ${column.nullable ? 'DROP' : 'SET'} NOT NULL`,
      ...(found.isSerial || found.isComputed
        ? []
        : [serverDefault ? `${own} SET DEFAULT (${schema.columnSql(column, serverDefault)})` : `${own} DROP DEFAULT`]),
      ...(check ? [`ADD ${check}`] : []),
    );
  }

  /** An index that a UNIQUE constraint made goes only with that. */
  override async dropIndex({ name }: FoundIndex): Promise<void> {
    const { rowCount } = await this.send(
      statementText('SELECT 1 FROM pg_catalog.pg_constraint WHERE conrelid = $1::regclass AND conname = $2', [
        this.name,
        name,
      ]),
    );
    await (rowCount > 0
      ? this.alter(`DROP CONSTRAINT ${this.schema.quote(name)}`)
      : this.run(`DROP INDEX ${this.schema.tableName(name)}`));
  }
}
