import { constraintsOf, indexName, SchemaDialect, statementText } from '../../schema/ddl.js';
import type { Introspection } from '../../schema/introspection.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import type { Table, TableColumn, TableIndex } from '../../sql/table.js';
import type { SqlType } from '../../values/types.js';
import { MariaDbChanges, MysqlChanges } from './alterations.js';
import { type Flavor, quoteName } from './flavors.js';
import { mysqlIntrospection } from './introspection.js';

/** A row holds 65,535 bytes outside its LONGTEXT columns, and a key 3,072. Each character may take four. */
const LONGEST_VARCHAR = 768;
const INDEX_PREFIX = 191;
const LOCK_NAME = "concat('shardwise ', md5(database()))";

const TYPE_NAMES = {
  integer: 'BIGINT',
  bigint: 'BIGINT',
  real: 'DOUBLE',
  boolean: 'TINYINT(1)',
  timestamp: 'DATETIME(3)',
  date: 'DATE',
};

function boundedLength(type: SqlType): number | undefined {
  const length = type.name === 'uuid' ? 36 : type.length;
  return length !== undefined && length <= LONGEST_VARCHAR ? length : undefined;
}

export class MysqlSchema extends SchemaDialect {
  readonly introspection: Introspection;
  readonly engine = 'mysql';
  readonly #flavor: Flavor;

  constructor(flavor: Flavor) {
    super();
    this.#flavor = flavor;
    this.introspection = mysqlIntrospection(flavor);
  }

  changesTo(...[table, send]: Parameters<SchemaDialect['changesTo']>): MysqlChanges {
    return new (this.#flavor.isMariaDb ? MariaDbChanges : MysqlChanges)(this, table, send);
  }

  listTables(): CompiledSql {
    return statementText('SELECT table_name FROM information_schema.tables WHERE table_schema = database()');
  }

  override lock(): CompiledSql[] {
    return [
      statementText(`DO get_lock(${LOCK_NAME}, 60)`),
      statementText('SET foreign_key_checks = 0, lock_wait_timeout = 60'),
    ];
  }

  override unlock(): CompiledSql[] {
    return [statementText('SET foreign_key_checks = 1'), statementText(`DO release_lock(${LOCK_NAME})`)];
  }

  override sharedRead(table: Table, keys: readonly string[]): CompiledSql {
    return statementText(`${super.sharedRead(table, keys).sql} LOCK IN SHARE MODE`);
  }

  override checkForeignKeys(on: boolean): CompiledSql[] {
    return [statementText(`SET foreign_key_checks = ${Number(on)}`)];
  }

  /** DDL commits here, so each table is made whole in one statement. With the checks off it may name a later one. */
  override createTables(tables: readonly Table[]): string[] {
    return tables.map((table) => {
      const indexes = table.indexes.map(
        (index) =>
          `${index.unique ? 'UNIQUE ' : ''}KEY ${this.quote(indexName(table, index))} (${this.indexColumns(index)})`,
      );
      return `${this.createTable(table, [...indexes, ...constraintsOf(table).map((key) => this.foreignKey(table, key))])} ENGINE = InnoDB`;
    });
  }

  dropTables(names: readonly string[]): string[] {
    return names.length === 0 ? [] : [`DROP TABLE IF EXISTS ${names.map(quoteName).join(', ')}`];
  }

  override quote(name: string): string {
    return quoteName(name);
  }

  override textLiteral(text: string): string {
    return super.textLiteral(text.replaceAll('\\', '\\\\'));
  }

  columnType({ type, serial }: TableColumn): string {
    if (serial) return 'BIGINT AUTO_INCREMENT';
    if (type.name === 'decimal') return `DECIMAL(${type.precision}, ${type.scale})`;
    if (type.name in TYPE_NAMES) return TYPE_NAMES[type.name as keyof typeof TYPE_NAMES];
    const length = boundedLength(type);
    if (type.name === 'bytes') return length === undefined ? 'LONGBLOB' : `VARBINARY(${length})`;
    const collation = type.native ? '' : ` COLLATE ${this.#flavor.binaryCollation}`;
    return `${length === undefined ? 'LONGTEXT' : `VARCHAR(${length})`} CHARACTER SET utf8mb4${collation}`;
  }

  override columnDefinition(column: TableColumn): string {
    const { length } = column.type;
    const definition = super.columnDefinition(column);
    const isUnbounded = length !== undefined && length > LONGEST_VARCHAR && !column.type.values;
    return isUnbounded ? `${definition} CHECK (char_length(${this.quote(column.name)}) <= ${length})` : definition;
  }

  /** MariaDB allows no NOT NULL on a computed column. */
  override nullability(column: TableColumn): string {
    return column.computed ? '' : super.nullability(column);
  }

  protected override indexColumns({ columns, unique }: TableIndex): string {
    const needsPrefix = ({ type }: TableColumn) =>
      !unique && (type.name === 'text' || type.name === 'bytes') && (type.length ?? Infinity) > 255;
    return columns
      .map((column) => this.quote(column.name) + (needsPrefix(column) ? `(${INDEX_PREFIX})` : ''))
      .join(', ');
  }
}
