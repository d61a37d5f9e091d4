import { TableChanges } from '../../schema/alterations.js';
import { statementText } from '../../schema/ddl.js';
import type { FoundColumn, FoundForeignKey } from '../../schema/introspection.js';
import type { TableColumn } from '../../sql/table.js';

/** The checks that come with a column's type, and so go with it. */
const FROM_TYPE = /^(char_length\(`[^`]+`\) <= \d+|json_valid\(`[^`]+`\))$/;

export class MysqlChanges extends TableChanges {
  /** The name and clause of the check that is part of a column's definition. MySQL has none such. */
  protected async inlineCheck(_column: string): Promise<readonly string[]> {
    return [];
  }

  async alterColumn({ name, members }: FoundColumn, column: TableColumn): Promise<void> {
    const [constraint, clause] = await this.inlineCheck(name);
    const isUsers = clause !== undefined && constraint !== members?.constraint && !FROM_TYPE.test(clause);
    await this.alter(
      ...(members && members.constraint !== constraint
        ? [`DROP CONSTRAINT ${this.schema.quote(members.constraint)}`]
        : []),
      `MODIFY ${this.schema.columnDefinition(column)}`,
      ...(isUsers ? [`ADD CHECK (${clause})`] : []),
    );
  }

  override dropForeignKey({ name }: FoundForeignKey): Promise<void> {
    return this.alter(`DROP FOREIGN KEY ${this.schema.quote(name)}`);
  }
}

export class MariaDbChanges extends MysqlChanges {
  /** It is named after the column, and keeps that name when the column is renamed. */
  protected override async inlineCheck(column: string): Promise<readonly string[]> {
    const { rows } = await this.send(
      statementText(
        "SELECT constraint_name, check_clause FROM information_schema.check_constraints WHERE constraint_schema = database() AND table_name = ? AND level = 'Column'",
        [this.table.name],
      ),
    );
    const checks = rows
      .map((row) => row.map(String))
      .filter(([, clause]) => clause.includes(this.schema.quote(column)));
    return (
      checks.find(([name]) => name === column) ??
      checks.find(([name]) => this.table.columns.every((other) => other.name !== name)) ??
      []
    );
  }
}
