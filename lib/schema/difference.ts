import type { Table, TableColumn, TableIndex } from '../sql/table.js';
import { constraintsOf, type SchemaDialect } from './ddl.js';
import type { FoundColumn, FoundForeignKey, FoundIndex, FoundTable, StoredType } from './introspection.js';
import {
  describeColumn,
  describeForeignKey,
  describeIndex,
  type ForeignKeyDefinition,
  type MigrationStep,
  namesOf,
  stepsToCreate,
} from './steps.js';

/** One way in which a database is not what the entities say. */
export interface Difference {
  readonly table: string;
  readonly message: string;
  /** Empty where no portable step mends it. */
  readonly steps: readonly MigrationStep[];
  /** Until it is mended, the table's rows cannot be read. */
  readonly hidesRows?: boolean;
  /** The column whose type or collation the steps change. */
  readonly retypes?: TableColumn;
}

const OUR_INDEX_NAME = /_[0-9a-f]{6}_(idx|key)$/;

export const isSameName = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase();
export const areSameNames = (a: readonly string[], b: readonly string[]): boolean =>
  a.length === b.length && a.every((name, i) => isSameName(name, b[i]));
const isSameSet = (a: readonly string[], b: readonly string[]): boolean =>
  a.length === b.length && a.every((name) => b.some((other) => isSameName(name, other)));

export const columnIn = (table: FoundTable | undefined, name: string): FoundColumn | undefined =>
  table?.columns.find((column) => isSameName(column.name, name));

/** Whether every value of one type fits another unchanged. */
export function holds(wide: StoredType, narrow: StoredType): boolean {
  if (wide.name === 'decimal' && narrow.name === 'integer') return true;
  if (wide.name !== narrow.name || wide.size.length === 0) return wide.name === narrow.name;
  if (narrow.size.length === 0) return false;
  const [[most, scale = 0], [needed, neededScale = 0]] = [wide.size, narrow.size];
  return scale >= neededScale && most - scale >= needed - neededScale;
}

export const storedTypeOf = (schema: SchemaDialect, column: TableColumn): StoredType =>
  schema.introspection.storedType(schema.columnType(column));

/** A column that could hold more than its entity lets in does no harm. */
function wrongType(schema: SchemaDialect, found: FoundColumn, column: TableColumn): string | undefined {
  const [has, needs] = [schema.introspection.storedType(found.type), storedTypeOf(schema, column)];
  return has.name === needs.name && holds(has, needs)
    ? undefined
    : `is ${found.type}, and should be ${schema.columnType(column)}`;
}

function wrongCollation(schema: SchemaDialect, { collation }: FoundColumn, { type }: TableColumn): string | undefined {
  return type.name !== 'text' || type.native || collation === undefined || schema.introspection.isBinary(collation)
    ? undefined
    : `has the collation ${collation}, which does not compare by code point. Change it, or declare the field text({ collation: 'native' })`;
}

function wrongRule(found: FoundColumn, column: TableColumn): string | undefined {
  const { type } = column;
  if (!column.computed && found.nullable !== column.nullable)
    return found.nullable ? 'allows NULL, and should not' : 'does not allow NULL, and should';
  if (column.serverDefault && !found.hasDefault) return 'has no default, and should';
  const listed = found.members?.values;
  return listed && !(type.values?.every((member) => listed.includes(member)) ?? false)
    ? 'allows only some of the values that it should'
    : undefined;
}

export function servesAs(found: Pick<FoundIndex, 'columns' | 'unique'>, index: TableIndex): boolean {
  const names = namesOf(index.columns);
  return index.unique
    ? found.unique && isSameSet(found.columns, names)
    : areSameNames(found.columns.slice(0, names.length), names);
}

export const isSameKey = (own: FoundForeignKey, key: ForeignKeyDefinition): boolean =>
  areSameNames(own.columns, key.columns) &&
  isSameName(own.target, key.target) &&
  areSameNames(own.targetColumns, key.targetColumns) &&
  own.onDelete === (key.onDelete ?? 'restrict');

/** `fillFor` gives the value for the rows that are there when a column starts to need one. */
export function differences(
  schema: SchemaDialect,
  table: Table,
  found: FoundTable | undefined,
  fillFor: (column: TableColumn) => unknown,
): Difference[] {
  const { name } = table;
  if (!found)
    return [{ table: name, message: `The table ${name} is missing.`, steps: stepsToCreate(table), hidesRows: true }];
  const all: Difference[] = [];
  const note = (message: string, steps: readonly MigrationStep[], more: Partial<Difference> = {}) =>
    all.push({ table: name, message: `${message}.`, steps, ...more });

  // A computed column is added after those that it reads, and dropped before them.
  for (const column of table.columns.toSorted((a, b) => Number(Boolean(a.computed)) - Number(Boolean(b.computed)))) {
    const own = columnIn(found, column.name);
    const fill = column.nullable || own?.nullable === false ? undefined : fillFor(column);
    const change = { table: name, column: describeColumn(column), ...(fill === undefined ? {} : { fill }) };
    const subject = `The column ${name}.${column.name}`;
    const unreadable = own && wrongType(schema, own, column);
    const mistyped = unreadable ?? (own && wrongCollation(schema, own, column));
    const problem = mistyped ?? (own && wrongRule(own, column));
    if (!own) note(`${subject} is missing`, [{ op: 'addColumn', ...change }], { hidesRows: true });
    else if (own.isComputed !== Boolean(column.computed))
      note(`${subject} ${own.isComputed ? 'is computed, and should not be' : 'should be computed'}`, []);
    else if (column.serial && !own.isSerial) note(`${subject} should be filled by the engine's counter`, []);
    else if (problem)
      note(`${subject} ${problem}`, column.computed ? [] : [{ op: 'alterColumn', ...change }], {
        hidesRows: unreadable !== undefined,
        ...(mistyped && !column.computed && { retypes: column }),
      });
  }
  const extra = found.columns.filter((own) => !table.columns.some((column) => isSameName(own.name, column.name)));
  for (const own of [...extra.filter((one) => one.isComputed).reverse(), ...extra.filter((one) => !one.isComputed)])
    note(`The column ${name}.${own.name} is in no entity`, [{ op: 'dropColumn', table: name, column: own.name }]);
  if (!isSameSet(found.primaryKey, namesOf(table.primaryKey)))
    note(
      `The primary key of ${name} is (${found.primaryKey.join(', ')}), and should be (${namesOf(table.primaryKey).join(', ')})`,
      [],
    );

  const there = [...found.indexes, { columns: found.primaryKey, unique: true }];
  for (const index of table.indexes.filter((wanted) =>
    schema.asStored(table, wanted).some((stored) => !there.some((own) => servesAs(own, stored))),
  ))
    note(`The ${index.unique ? 'unique rule' : 'index'} on ${name} (${namesOf(index.columns).join(', ')}) is missing`, [
      { op: 'addIndex', table: name, ...describeIndex(index) },
    ]);
  // An index that someone added by hand is theirs to keep.
  for (const own of found.indexes.filter((index) => OUR_INDEX_NAME.test(index.name))) {
    if (
      table.indexes.some(
        (wanted) =>
          (wanted.unique || !own.unique) && schema.asStored(table, wanted).some((stored) => servesAs(own, stored)),
      )
    )
      continue;
    note(`The ${own.unique ? 'unique rule' : 'index'} on ${name} (${own.columns.join(', ')}) is in no entity`, [
      { op: 'dropIndex', table: name, columns: own.columns, ...(own.unique && { unique: true }) },
    ]);
  }

  const wanted = constraintsOf(table).map(describeForeignKey);
  for (const own of found.foreignKeys.filter((candidate) => !wanted.some((key) => isSameKey(candidate, key))))
    note(
      `The foreign key from ${name} (${own.columns.join(', ')}) to ${own.target}, with ${own.onDelete} on delete, is in no entity`,
      [{ op: 'dropForeignKey', table: name, columns: own.columns }],
    );
  for (const key of wanted.filter((candidate) => !found.foreignKeys.some((own) => isSameKey(own, candidate))))
    note(`The foreign key from ${name} (${key.columns.join(', ')}) to ${key.target} is missing`, [
      { op: 'addForeignKey', table: name, ...key },
    ]);
  return all;
}
