import type { RawResult } from '../engines/engine.js';
import { MappingError, NotNullViolationError } from '../errors.js';
import type { CompiledSql } from '../sql/compiler/statements.js';
import { columnOf, isNull, numbered, selectNode, TRUE, tableFrom, value } from '../sql/nodes.js';
import type { TableColumn } from '../sql/table.js';
import type { Expr, StatementNode, TableFrom } from '../sql/tree.js';
import { isNumeric } from '../values/types.js';
import type { TableChanges } from './alterations.js';
import { indexName, type SchemaDialect, statementText } from './ddl.js';
import { areSameNames, columnIn, isSameKey, isSameName, servesAs, storedTypeOf } from './difference.js';
import {
  type FoundColumn,
  type FoundForeignKey,
  type FoundIndex,
  type FoundTable,
  introspect,
} from './introspection.js';
import { holdsWideDecimals, roundingOf } from './rounding.js';
import {
  columnFrom,
  fillValue,
  foreignKeyFrom,
  type IndexDefinition,
  indexFrom,
  type MigrationStep,
  type StepOf,
  sqlOf,
  tableFromStep,
  tableNamed,
} from './steps.js';

/** One database, inside a transaction where its engine allows that. */
export interface Site {
  readonly schema: SchemaDialect;
  send(sql: CompiledSql, kind: 'ddl' | 'internal'): Promise<RawResult>;
  run(statement: StatementNode): Promise<RawResult>;
}

const NUMBERS = ['integer', 'decimal', 'real'];

export function checkConvertible(schema: SchemaDialect, found: FoundColumn, column: TableColumn): void {
  const [has, needs] = [schema.introspection.storedType(found.type).name, storedTypeOf(schema, column).name];
  const isNumber = (NUMBERS.includes(has) || holdsWideDecimals(schema, found)) && isNumeric(column.type);
  if (found.isComputed || column.computed || (has !== needs && has !== 'unknown' && !isNumber))
    throw new MappingError(
      `${column.subject} cannot be changed in this way on every engine. Add a new column, fill it with a step of SQL, and drop the old one.`,
    );
}

/** Takes one step. What is already as the step would leave it is left alone, so that one that was cut short can be taken again. */
export class StepTaker {
  readonly #site: Site;
  #tables: ReadonlyMap<string, FoundTable> = new Map();

  constructor(site: Site) {
    this.#site = site;
  }

  async look(): Promise<ReadonlyMap<string, FoundTable>> {
    this.#tables = await introspect(this.#site.schema.introspection, (sql) => this.#site.send(sql, 'internal'));
    return this.#tables;
  }

  #table(name: string): FoundTable {
    const found = this.#tables.get(name.toLowerCase());
    if (!found)
      throw new MappingError(`There is no table ${name}. Create it in an earlier step, or mark the step home: true.`);
    return found;
  }

  #column(table: string, name: string): FoundColumn {
    const found = columnIn(this.#table(table), name);
    if (!found) throw new MappingError(`There is no column ${table}.${name}. Add it in an earlier step.`);
    return found;
  }

  /** As much of a column as an index or a foreign key needs to know. */
  #finder(table: string): (name: string) => TableColumn {
    return (name) => {
      const { type, nullable } = this.#column(table, name);
      const stored = this.#site.schema.introspection.storedType(type);
      const length = stored.size[0] && this.#site.schema.lengthIn(stored);
      return {
        name,
        nullable,
        subject: `${table}.${name}`,
        type: { name: stored.name, precision: 0, scale: 0, length },
      };
    };
  }

  /** Each change sees the table as the one before has left it. */
  async #change(table: string, work: (changes: TableChanges) => Promise<void>): Promise<void> {
    await work(this.#site.schema.changesTo(this.#table(table), (sql) => this.#site.send(sql, 'ddl')));
    await this.look();
  }

  /** Whether a step would round values in a column whose type does not say so. `look` must have been called. */
  async rounds(step: MigrationStep): Promise<boolean> {
    if (step.op !== 'alterColumn') return false;
    const target = tableFrom(tableNamed(this.#table(step.table).name));
    const found = this.#column(step.table, step.column.name);
    const rounding = roundingOf(this.#site.schema, target, found, columnFrom(step.table, step.column));
    return rounding !== undefined && this.#hasRow(target, rounding.loses);
  }

  async #hasRow(from: TableFrom, where: Expr | undefined): Promise<boolean> {
    return (await this.#site.run(selectNode({ columns: numbered([TRUE]), from, where, limit: 1 }))).rows.length > 0;
  }

  /** `look` must have been called. */
  async take(step: MigrationStep): Promise<void> {
    const { schema } = this.#site;
    if (step.op === 'sql') {
      const sql = sqlOf(step, schema.engine);
      if (sql !== null) await this.#site.send({ ...statementText(sql), ...schema.asUsersSql }, 'ddl');
      return;
    }
    const { table } = step;
    const found = this.#tables.get(table.toLowerCase());
    switch (step.op) {
      case 'createTable':
        for (const sql of found ? [] : schema.createTables([tableFromStep(step)]))
          await this.#site.send(statementText(sql), 'ddl');
        return;
      case 'dropTable':
        return found && this.#dropTable(found);
      case 'renameTable':
        return found || !this.#tables.has(step.to.toLowerCase())
          ? this.#change(table, (changes) => changes.rename(step.to))
          : undefined;
      case 'renameColumn':
        if (!columnIn(found, step.column) && columnIn(found, step.to)) return;
        return this.#change(table, (changes) => changes.renameColumn(this.#column(table, step.column).name, step.to));
      case 'addColumn':
      case 'alterColumn':
        return this.#defineColumn(step);
      case 'dropColumn':
        return columnIn(this.#table(table), step.column) && this.#dropColumn(table, step.column);
      case 'addIndex':
        return this.#addIndex(table, step);
      case 'dropIndex':
        return this.#dropIndexes(table, (own) =>
          step.name === undefined
            ? areSameNames(own.columns, step.columns) && own.unique === (step.unique ?? false)
            : isSameName(own.name, step.name),
        );
      case 'addForeignKey':
        return this.#addForeignKey(step);
      case 'dropForeignKey':
        return this.#dropForeignKeys(table, ({ columns }) => areSameNames(columns, step.columns));
    }
  }

  /** One engine would leave such a foreign key dangling, and another refuse. */
  #checkUnreferenced(table: string, column?: string): void {
    for (const other of this.#tables.values()) {
      const key = other.foreignKeys.find(
        ({ target, targetColumns }) =>
          isSameName(target, table) &&
          (column === undefined
            ? !isSameName(other.name, table)
            : targetColumns.some((own) => isSameName(own, column))),
      );
      if (key)
        throw new MappingError(
          `${other.name} (${key.columns.join(', ')}) refers to what the step drops. Drop that foreign key in an earlier step.`,
        );
    }
  }

  #dropTable({ name }: FoundTable): Promise<void> {
    this.#checkUnreferenced(name);
    return this.#change(name, (changes) => changes.drop());
  }

  async #dropColumn(table: string, name: string): Promise<void> {
    const hasIt = (columns: readonly string[]) => columns.some((own) => isSameName(own, name));
    this.#checkUnreferenced(table, name);
    if (hasIt(this.#table(table).primaryKey))
      throw new MappingError(
        `${table}.${name} is part of the primary key, which no portable step changes. Use a step of SQL.`,
      );
    await this.#dropForeignKeys(table, ({ columns }) => hasIt(columns));
    await this.#dropIndexes(table, ({ columns }) => hasIt(columns));
    await this.#change(table, (changes) => changes.dropColumn(this.#column(table, name)));
  }

  async #dropForeignKeys(table: string, test: (key: FoundForeignKey) => boolean): Promise<void> {
    for (const key of this.#table(table).foreignKeys.filter(test))
      await this.#change(table, (changes) => changes.dropForeignKey(key));
  }

  async #dropIndexes(table: string, test: (index: FoundIndex) => boolean): Promise<void> {
    for (const index of this.#table(table).indexes.filter(test))
      await this.#change(table, (changes) => changes.dropIndex(index));
  }

  /** It takes the place of one that links the same columns and differs, such as in what a delete does. */
  async #addForeignKey(step: StepOf<'addForeignKey'>): Promise<void> {
    const { table, columns, target } = step;
    if (this.#table(table).foreignKeys.some((own) => isSameKey(own, step))) return;
    for (const name of step.targetColumns) this.#column(target, name);
    const key = foreignKeyFrom(step, this.#finder(table));
    await this.#dropForeignKeys(table, (own) => areSameNames(own.columns, columns) && isSameName(own.target, target));
    await this.#change(table, (changes) => changes.addForeignKey(tableNamed(table), key));
  }

  async #addIndex(name: string, definition: IndexDefinition): Promise<void> {
    const table = tableNamed(name);
    for (const index of this.#site.schema.asStored(table, indexFrom(definition, this.#finder(name)))) {
      const isIt = (own: FoundIndex) =>
        own.unique === index.unique && own.columns.length === index.columns.length && servesAs(own, index);
      if (this.#table(name).indexes.some(isIt)) continue;
      // A rename leaves an index under the name that its old columns gave it.
      const isTaken =
        !definition.name &&
        [...this.#tables.values()].some(({ indexes }) => indexes.some((own) => own.name === indexName(table, index)));
      await this.#change(name, (changes) =>
        changes.addIndex(table, isTaken ? { ...index, name: indexName(tableNamed(`${name}_new`), index) } : index),
      );
    }
  }

  /** A column that needs a value is added without that rule, filled, and then given it. */
  async #defineColumn(step: StepOf<'addColumn' | 'alterColumn'>): Promise<void> {
    const { schema } = this.#site;
    const { table } = step;
    const column = columnFrom(table, step.column);
    const fill = fillValue(step);
    const target = tableFrom(tableNamed(this.#table(table).name));
    const isThere = step.op === 'alterColumn' || columnIn(this.#table(table), column.name) !== undefined;
    const lacksValue = isNull(columnOf(target, { ...column, nullable: true }));
    const makesItsOwn = Boolean(column.computed || (column.serverDefault && !isThere && fill === undefined));
    if (!column.nullable && !makesItsOwn && fill === undefined) {
      const found = isThere ? this.#column(table, column.name) : undefined;
      if (found?.nullable !== false && (await this.#hasRow(target, found && lacksValue)))
        throw new NotNullViolationError(
          `${column.subject} needs a value in the rows that are there. Give the step a fill, or make the column nullable.`,
        );
    }
    if (!isThere)
      await this.#change(table, (changes) =>
        changes.addColumn(makesItsOwn ? column : { ...column, nullable: true, serverDefault: undefined }),
      );
    if (fill !== undefined)
      await this.#site.run({
        kind: 'update',
        target,
        set: [{ column, value: value(column.type, fill) }],
        where: lacksValue,
      });
    const found = this.#column(table, column.name);
    const hasRules = found.nullable === column.nullable && (found.hasDefault || !column.serverDefault);
    if (step.op === 'addColumn' && (hasRules || column.computed)) return;

    checkConvertible(schema, found, column);
    const rounding = roundingOf(schema, target, found, column);
    if (rounding) await this.#site.run(rounding.update);
    const indexes = schema.rebuildsIndexes
      ? this.#table(table).indexes.filter(({ columns }) => columns.some((own) => isSameName(own, column.name)))
      : [];
    await this.#dropIndexes(table, ({ name }) => indexes.some((index) => index.name === name));
    await this.#change(table, (changes) => changes.alterColumn(found, column));
    for (const index of indexes) await this.#addIndex(table, index);
  }
}
