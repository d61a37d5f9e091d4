import { ForeignKeyViolationError } from '../../errors.js';
import { TableChanges } from '../../schema/alterations.js';
import { statementText } from '../../schema/ddl.js';
import { enumerationIn } from '../../schema/enumerations.js';
import type { FoundColumn, FoundForeignKey, FoundIndex } from '../../schema/introspection.js';
import type { Table, TableColumn, TableForeignKey } from '../../sql/table.js';
import { Fault } from '../failures.js';
import { columnOf, type Definition, namesIn, parseCreateTable, positionOf } from './definitions.js';
import { isWideDecimal } from './encoding.js';

const REFERENCE_WORDS =
  /^(\(.*|on|delete|update|set|null|default|cascade|restrict|no|action|match|simple|deferrable|initially|deferred|immediate)$/is;

/** Where a column's own REFERENCES clause starts and ends. */
function referenceIn(definition: Definition): [number, number] {
  const start = positionOf(definition, 'REFERENCES');
  if (start < 0) return [0, 0];
  // DEFAULT belongs to it only after SET.
  const isPart = (word: string, i: number) =>
    REFERENCE_WORDS.test(word) && (!/^default$/i.test(word) || /^set$/i.test(definition[i - 1]));
  const end = definition.findIndex((word, i) => i > start + 1 && !isPart(word, i));
  return [start, end < 0 ? definition.length : end];
}

/** A column's checks, but for the one that lists the members of its type. */
function usersChecksIn(definition: Definition): string[] {
  const clauses = definition.filter((_, i) => /^check$/i.test(definition[i - 1] ?? ''));
  return clauses.filter((clause) => !enumerationIn(clause, false)).map((clause) => `CHECK ${clause}`);
}

/** Whether a definition is the constraint of this kind on exactly these columns. */
function constrains(definition: Definition, word: 'FOREIGN' | 'UNIQUE', columns: readonly string[]): boolean {
  const listed =
    columnOf(definition) === undefined &&
    positionOf(definition, word) >= 0 &&
    definition.find((own) => own.startsWith('('));
  return Boolean(listed && namesIn(listed).join() === columns.join().toLowerCase());
}

/** SQLite can change little in place, so most changes make the table anew. Foreign keys must be off meanwhile. */
export class SqliteChanges extends TableChanges {
  /** `converted` gives the SQL for columns whose values change form. Indexes, triggers and the counter are kept. */
  async #rebuild(
    edit: (definitions: Definition[]) => Definition[],
    converted: Readonly<Record<string, string>> = {},
  ): Promise<void> {
    const { schema, table } = this;
    const { rows } = await this.send(
      statementText(
        "SELECT type, sql FROM sqlite_schema WHERE tbl_name = ? COLLATE NOCASE AND sql IS NOT NULL ORDER BY type <> 'table'",
        [table.name],
      ),
    );
    const { definitions, options } = parseCreateTable(String(rows[0][1]));
    const edited = edit(definitions);
    const kept = table.columns.filter(
      ({ name, isComputed }) => !isComputed && edited.some((own) => columnOf(own) === name.toLowerCase()),
    );
    const names = kept.map(({ name }) => schema.quote(name));
    const counter = `FROM sqlite_sequence WHERE name = ${schema.textLiteral(table.name)}`;
    const hasCounter = edited.some((own) => positionOf(own, 'AUTOINCREMENT') >= 0);
    await this.run(
      `CREATE TABLE shardwise_rebuilt (${edited.map((own) => own.join(' ')).join(', ')})${options}`,
      ...(hasCounter ? [`INSERT INTO sqlite_sequence SELECT 'shardwise_rebuilt', seq ${counter}`] : []),
      `INSERT INTO shardwise_rebuilt (${names}) SELECT ${kept.map(({ name }, i) => converted[name] ?? names[i])} FROM ${this.name}`,
      `DROP TABLE ${this.name}`,
      // Views that read the table would otherwise be checked while it is not there.
      'PRAGMA legacy_alter_table = ON',
      `ALTER TABLE shardwise_rebuilt RENAME TO ${this.name}`,
      'PRAGMA legacy_alter_table = OFF',
      ...rows.slice(1).map(([, sql]) => String(sql)),
    );
  }

  override async addColumn(column: TableColumn): Promise<void> {
    if (column.nullable && !column.serverDefault && !column.computed) return super.addColumn(column);
    await this.#rebuild((all) =>
      all.toSpliced(all.findLastIndex((own) => columnOf(own) !== undefined) + 1, 0, [
        this.schema.quote(column.name),
        this.#afterName(column),
      ]),
    );
  }

  #afterName(column: TableColumn): string {
    return this.schema.columnDefinition(column).slice(this.schema.quote(column.name).length);
  }

  alterColumn(found: FoundColumn, column: TableColumn): Promise<void> {
    const name = this.schema.quote(found.name);
    const change = (own: Definition) => {
      const keys = ['PRIMARY', 'UNIQUE']
        .filter((word) => !column.serial && positionOf(own, word) >= 0)
        .map((word) => word.replace('PRIMARY', 'PRIMARY KEY'));
      return [
        own[0],
        ...parseCreateTable(`(${this.#afterName(column)})`).definitions[0],
        ...keys,
        ...own.slice(...referenceIn(own)),
        ...usersChecksIn(own),
      ];
    };
    const digits = `iif(typeof(${name}) IN ('real', 'integer'), printf('%.${column.type.scale}f', ${name}), ${name})`;
    return this.#rebuild(
      (all) => all.map((own) => (columnOf(own) === found.name.toLowerCase() ? change(own) : own)),
      isWideDecimal(column.type) ? { [found.name]: digits } : {},
    );
  }

  override async dropIndex({ name, columns }: FoundIndex): Promise<void> {
    if (!name.startsWith('sqlite_autoindex_')) return this.run(`DROP INDEX ${this.schema.quote(name)}`);
    const isOwn = (own: Definition) => columnOf(own) === columns.join().toLowerCase();
    await this.#rebuild((all) =>
      all
        .filter((own) => !constrains(own, 'UNIQUE', columns))
        .map((own) => (isOwn(own) ? own.filter((word) => !/^unique$/i.test(word)) : own)),
    );
  }

  override async addForeignKey(table: Table, key: TableForeignKey): Promise<void> {
    await this.#rebuild((all) => [
      ...all,
      ['CONSTRAINT', this.schema.foreignKey(table, key).replace(/^CONSTRAINT /, '')],
    ]);
    if (
      (await this.send(statementText('SELECT 1 FROM pragma_foreign_key_check(?) LIMIT 1', [table.name]))).rowCount > 0
    )
      throw new Fault({
        type: ForeignKeyViolationError,
        text: `${table.name} has rows that the new foreign key refuses`,
      });
  }

  override dropForeignKey({ columns }: FoundForeignKey): Promise<void> {
    const without = (own: Definition) => {
      const [start, end] = columnOf(own) === columns.join().toLowerCase() ? referenceIn(own) : [0, 0];
      return own.toSpliced(start, end - start);
    };
    return this.#rebuild((all) => all.filter((own) => !constrains(own, 'FOREIGN', columns)).map(without));
  }
}
