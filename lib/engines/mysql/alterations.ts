import { TableChanges } from '../../schema/alterations.js';
import type { FoundColumn, FoundForeignKey } from '../../schema/introspection.js';
import type { TableColumn } from '../../sql/table.js';

export class MysqlChanges extends TableChanges {
  /** MariaDB keeps a column's own check under the column's name, and replaces it with the definition. */
  alterColumn({ name, members }: FoundColumn, column: TableColumn): Promise<void> {
    const isApart = members && members.constraint !== name;
    return this.alter(
      ...(isApart ? [`DROP CONSTRAINT ${this.schema.quote(members.constraint)}`] : []),
      `MODIFY ${this.schema.columnDefinition(column)}`,
    );
  }

  override dropForeignKey({ name }: FoundForeignKey): Promise<void> {
    return this.alter(`DROP FOREIGN KEY ${this.schema.quote(name)}`);
  }
}
