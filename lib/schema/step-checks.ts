import { MappingError } from '../errors.js';
import { checkName } from '../mapping/fields.js';
import { checkOptions, isPlainObject } from '../support.js';
import type { ColumnDefinition, ForeignKeyDefinition, IndexDefinition, Migration, MigrationStep } from './steps.js';

const TYPES = ['integer', 'bigint', 'real', 'decimal', 'boolean', 'text', 'uuid', 'timestamp', 'date', 'json', 'bytes'];
const COLUMN = [
  'name',
  'type',
  'nullable',
  'length',
  'precision',
  'scale',
  'collation',
  'values',
  'serial',
  'serverDefault',
  'computed',
];
const INDEX = ['columns', 'unique', 'name'];
const FOREIGN_KEY = ['columns', 'target', 'targetColumns', 'onDelete'];
const PARTS: Readonly<Record<MigrationStep['op'], readonly string[]>> = {
  createTable: ['columns', 'primaryKey', 'indexes', 'foreignKeys'],
  dropTable: [],
  renameTable: ['to'],
  addColumn: ['column', 'fill'],
  alterColumn: ['column', 'fill'],
  renameColumn: ['column', 'to'],
  dropColumn: ['column'],
  addIndex: INDEX,
  dropIndex: INDEX,
  addForeignKey: FOREIGN_KEY,
  dropForeignKey: ['columns'],
  sql: ['sql'],
};

function need(holds: unknown, where: string, what: string): void {
  if (!holds) throw new MappingError(`${where} needs ${what}.`);
}

const isCount = (given: unknown, least: number, most: number) =>
  Number.isInteger(given) && (given as number) >= least && (given as number) <= most;
const isFlag = (given: unknown) => given === undefined || typeof given === 'boolean';
const isText = (given: unknown) => typeof given === 'string' && given.trim() !== '';
const isSql = (given: unknown) =>
  isText(given) || (isPlainObject(given) && Object.values(given).every((text) => text === null || isText(text)));

function checkNames(names: readonly string[], where: string, among?: readonly string[]): void {
  need(Array.isArray(names) && names.length > 0, where, 'a list of column names');
  for (const name of names) {
    checkName(name, where);
    need(!among || among.includes(name), where, `a column named '${name}'`);
  }
}

function checkColumn(column: ColumnDefinition, where: string): void {
  checkOptions(column, COLUMN, `a column in ${where}`, MappingError);
  const { name, type, length, precision, scale = 0, collation = 'binary', values } = column;
  const subject = `The column ${checkName(name, `A column in ${where}`)} in ${where}`;
  need(TYPES.includes(type), subject, `one of the types ${TYPES.join(', ')}`);
  need(
    type !== 'decimal' || (isCount(precision, 1, 38) && isCount(scale, 0, Math.min(precision ?? 0, 30))),
    subject,
    'a precision of 1 to 38, and a scale that is no greater',
  );
  need(length === undefined || isCount(length, 1, 2 ** 30), subject, 'a length above 0');
  need(collation === 'binary' || collation === 'native', subject, "the collation 'binary' or 'native'");
  need(
    values === undefined ||
      (type === 'text' &&
        Array.isArray(values) &&
        values.length > 0 &&
        values.every((member) => typeof member === 'string')),
    subject,
    'the type text, and a list of strings as its values',
  );
  need(isFlag(column.nullable) && isFlag(column.serial), subject, 'true or false for nullable and serial');
  need(
    [column.serverDefault, column.computed].every((sql) => sql === undefined || isSql(sql)),
    subject,
    'its SQL as text',
  );
}

function checkIndex({ columns, unique, name }: IndexDefinition, where: string, among?: readonly string[]): void {
  checkNames(columns, where, among);
  need(isFlag(unique), where, 'true or false for unique');
  if (name !== undefined) checkName(name, `An index in ${where}`);
}

function checkForeignKey(
  { columns, target, targetColumns, onDelete = 'restrict' }: ForeignKeyDefinition,
  where: string,
  among?: readonly string[],
): void {
  checkNames(columns, where, among);
  checkNames(targetColumns, where);
  checkName(target, `The target in ${where}`);
  need(columns.length === targetColumns.length, where, 'as many columns as targetColumns');
  need(
    ['cascade', 'set null', 'restrict'].includes(onDelete),
    where,
    "'cascade', 'set null' or 'restrict' for onDelete",
  );
}

function checkStep(step: MigrationStep, where: string): void {
  need(
    isPlainObject(step) && Object.hasOwn(PARTS, step.op),
    where,
    `an op, which is one of ${Object.keys(PARTS).join(', ')}`,
  );
  checkOptions(step, ['op', 'home', ...(step.op === 'sql' ? [] : ['table']), ...PARTS[step.op]], where, MappingError);
  need(isFlag(step.home), where, 'true or false for home');
  if (step.op === 'sql') {
    need(isSql(step.sql), where, 'its SQL as text, or as an object with a text for each engine');
    return;
  }
  need(
    !/^shardwise_/i.test(checkName(step.table, `The table in ${where}`)),
    where,
    'a table whose name does not start with shardwise_',
  );
  if (step.op === 'renameTable' || step.op === 'renameColumn') checkName(step.to, `The new name in ${where}`);
  if (step.op === 'renameColumn' || step.op === 'dropColumn') checkName(step.column, `The column in ${where}`);
  else if (step.op === 'addColumn' || step.op === 'alterColumn') checkColumn(step.column, where);
  else if (step.op === 'addIndex' || step.op === 'dropIndex') checkIndex(step, where);
  else if (step.op === 'addForeignKey') checkForeignKey(step, where);
  else if (step.op === 'dropForeignKey') checkNames(step.columns, where);
  if (step.op !== 'createTable') return;
  const { columns, primaryKey, indexes = [], foreignKeys = [] } = step;
  need([columns, indexes, foreignKeys].every(Array.isArray), where, 'lists for columns, indexes and foreignKeys');
  for (const column of columns) checkColumn(column, where);
  const names = columns.map(({ name }) => name);
  checkNames(primaryKey, `The primaryKey in ${where}`, names);
  for (const index of indexes) checkOptions(index, INDEX, `an index in ${where}`, MappingError);
  for (const index of indexes) checkIndex(index, where, names);
  for (const key of foreignKeys) checkOptions(key, FOREIGN_KEY, `a foreign key in ${where}`, MappingError);
  for (const key of foreignKeys) checkForeignKey(key, where, names);
}

/** A mistake in any step must show before the first is taken. */
export function checkMigrations(migrations: readonly Migration[]): void {
  need(Array.isArray(migrations), 'migrate()', 'a list of migrations, or the path of their folder');
  const seen = new Set<string>();
  for (const migration of migrations) {
    checkOptions(migration, ['name', 'steps'], 'a migration', MappingError);
    const { name, steps } = migration;
    need(typeof name === 'string' && /^[^\0]{1,200}$/.test(name), 'A migration', 'a name of 1 to 200 characters');
    need(seen.size < seen.add(name).size, `The migration '${name}'`, 'a name that no other has');
    need(Array.isArray(steps), `The migration '${name}'`, 'a list of steps');
    for (const [i, step] of steps.entries()) checkStep(step, `step ${i + 1} of the migration '${name}'`);
  }
}
