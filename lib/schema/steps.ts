import { decoderFor } from '../engines/decode.js';
import { MappingError } from '../errors.js';
import type { EngineSql, OnDelete, Table, TableColumn, TableForeignKey, TableIndex } from '../sql/table.js';
import { accept } from '../values/accept.js';
import { decimalType, type SqlType, type TypeName } from '../values/types.js';
import { constraintsOf } from './ddl.js';

/** A column in a migration. Steps are plain data, so that a file means the same however the entities change later. */
export interface ColumnDefinition {
  readonly name: string;
  readonly type: Exclude<TypeName, 'unknown'>;
  readonly nullable?: boolean;
  readonly length?: number;
  readonly precision?: number;
  readonly scale?: number;
  readonly collation?: 'binary' | 'native';
  /** The members of an enumeration. */
  readonly values?: readonly string[];
  /** Filled by the engine's own counter. */
  readonly serial?: boolean;
  readonly serverDefault?: EngineSql;
  readonly computed?: EngineSql;
}

/** An index in a migration. */
export interface IndexDefinition {
  readonly columns: readonly string[];
  readonly unique?: boolean;
  readonly name?: string;
}

/** A foreign key in a migration. */
export interface ForeignKeyDefinition {
  readonly columns: readonly string[];
  readonly target: string;
  readonly targetColumns: readonly string[];
  readonly onDelete?: OnDelete;
}

type TableStep =
  | {
      readonly op: 'createTable';
      readonly columns: readonly ColumnDefinition[];
      readonly primaryKey: readonly string[];
      readonly indexes?: readonly IndexDefinition[];
      readonly foreignKeys?: readonly ForeignKeyDefinition[];
    }
  | { readonly op: 'dropTable' }
  | { readonly op: 'renameTable'; readonly to: string }
  /** `fill` is given to the rows that have no value. A bigint or timestamp is written as text, and bytes as hexadecimal. */
  | { readonly op: 'addColumn' | 'alterColumn'; readonly column: ColumnDefinition; readonly fill?: unknown }
  | { readonly op: 'renameColumn'; readonly column: string; readonly to: string }
  | { readonly op: 'dropColumn'; readonly column: string }
  | ({ readonly op: 'addIndex' | 'dropIndex' } & IndexDefinition)
  | ({ readonly op: 'addForeignKey' } & ForeignKeyDefinition)
  | { readonly op: 'dropForeignKey'; readonly columns: readonly string[] };

/** One change of a schema. With `home`, it is made only on the home shard. */
export type MigrationStep = { readonly home?: boolean } & (
  | ({ readonly table: string } & TableStep)
  /** One statement, or one for each engine by its name. Null is for an engine with nothing to do. */
  | { readonly op: 'sql'; readonly sql: string | Readonly<Record<string, string | null>> }
);

/** Steps that every shard takes once, in the order of the list that holds it. */
export interface Migration {
  readonly name: string;
  readonly steps: readonly MigrationStep[];
}

export type StepOf<Op extends MigrationStep['op']> = MigrationStep & { readonly op: Op };

/** An enumeration can gain members of this length without its column growing. */
const SHORTEST_ENUMERATION = 64;

function typeOf({ type, length, precision = 0, scale = 0, collation, values }: ColumnDefinition): SqlType {
  if (type === 'decimal') return decimalType(precision, scale);
  const longest = values && Math.max(SHORTEST_ENUMERATION, ...values.map((member) => [...member].length));
  return {
    name: type,
    precision: type === 'integer' || type === 'bigint' ? 19 : 0,
    scale: 0,
    length: length ?? longest,
    native: collation === 'native',
    values,
  };
}

export function columnFrom(table: string, definition: ColumnDefinition): TableColumn {
  const { name, nullable = false, serial, serverDefault, computed } = definition;
  return { name, type: typeOf(definition), nullable, subject: `${table}.${name}`, serial, serverDefault, computed };
}

export function sqlOf({ sql }: StepOf<'sql'>, engine: string): string | null {
  const text = typeof sql === 'string' ? sql : sql[engine];
  if (text === undefined)
    throw new MappingError(
      `A step has no SQL for ${engine}. Add the key '${engine}' to it, with null if there is nothing to do.`,
    );
  return text;
}

export function fillValue({ table, column: definition, fill }: StepOf<'addColumn' | 'alterColumn'>): unknown {
  if (fill === undefined) return undefined;
  const { type, subject } = columnFrom(table, definition);
  const isSpelt = typeof fill === 'string' && ['bigint', 'timestamp', 'bytes'].includes(type.name);
  return accept(
    type,
    isSpelt ? (decoderFor(type)(type.name === 'bytes' ? Buffer.from(fill, 'hex') : fill) ?? fill) : fill,
    `The fill of ${subject}`,
  );
}

export function tableNamed(name: string, columns: readonly TableColumn[] = []): Table {
  return { name, columns, primaryKey: [], indexes: [], foreignKeys: [], placement: { kind: 'home' } };
}

/** Finds a column of a table by its name. */
export type ColumnFinder = (name: string) => TableColumn;

export const indexFrom = ({ columns, unique = false, name }: IndexDefinition, find: ColumnFinder): TableIndex => ({
  name,
  unique,
  columns: columns.map(find),
});

export function foreignKeyFrom(
  { columns, target, targetColumns, onDelete }: ForeignKeyDefinition,
  find: ColumnFinder,
): TableForeignKey {
  const own = columns.map(find);
  return {
    columns: own,
    target: tableNamed(target),
    targetColumns: targetColumns.map((name, i) => ({ ...own[i], name })),
    onDelete,
    crossShard: false,
  };
}

export function tableFromStep(step: StepOf<'createTable'>): Table {
  const columns = step.columns.map((column) => columnFrom(step.table, column));
  const find = (name: string) => columns.find((column) => column.name === name) as TableColumn;
  return {
    ...tableNamed(step.table, columns),
    primaryKey: step.primaryKey.map(find),
    indexes: (step.indexes ?? []).map((index) => indexFrom(index, find)),
    foreignKeys: (step.foreignKeys ?? []).map((key) => foreignKeyFrom(key, find)),
  };
}

const withoutBlanks = <T extends object>(given: T): T =>
  Object.fromEntries(Object.entries(given).filter(([, part]) => part !== undefined && part !== false)) as T;
export const namesOf = (columns: readonly TableColumn[]): string[] => columns.map(({ name }) => name);

export function describeColumn({
  name,
  type,
  nullable,
  serial,
  serverDefault,
  computed,
}: TableColumn): ColumnDefinition {
  const { precision, scale, length, values } = type;
  const size = type.name === 'decimal' ? { precision, scale } : { length };
  const collation = type.native ? ('native' as const) : undefined;
  return withoutBlanks({
    name,
    type: type.name as ColumnDefinition['type'],
    ...size,
    collation,
    values,
    nullable,
    serial,
    serverDefault,
    computed,
  });
}

export const describeIndex = ({ columns, unique, name }: TableIndex): IndexDefinition =>
  withoutBlanks({ columns: namesOf(columns), unique, name });

export function describeForeignKey({
  columns,
  target,
  targetColumns,
  onDelete,
}: TableForeignKey): ForeignKeyDefinition {
  return withoutBlanks({
    columns: namesOf(columns),
    target: target.name,
    targetColumns: namesOf(targetColumns),
    onDelete,
  });
}

/** Foreign keys come in steps of their own, since they may point at a table or a unique rule that is yet to come. */
export function stepsToCreate(table: Table): MigrationStep[] {
  const indexes = table.indexes.length > 0 ? { indexes: table.indexes.map(describeIndex) } : {};
  return [
    {
      op: 'createTable',
      table: table.name,
      columns: table.columns.map(describeColumn),
      primaryKey: namesOf(table.primaryKey),
      ...indexes,
    },
    ...constraintsOf(table).map(
      (key): MigrationStep => ({ op: 'addForeignKey', table: table.name, ...describeForeignKey(key) }),
    ),
  ];
}

/** The tables that migrations have made and not dropped, by their last names in lower case, and whether each is on the home shard only. */
export function tablesMadeBy(
  migrations: readonly Migration[],
  onStep?: (step: MigrationStep, isHome: boolean) => void,
): Map<string, boolean> {
  const tables = new Map<string, boolean>();
  for (const step of migrations.flatMap(({ steps }) => steps)) {
    const name = step.op === 'sql' ? '' : step.table.toLowerCase();
    const known = tables.get(name);
    if (step.op === 'createTable') tables.set(name, step.home === true);
    onStep?.(step, step.home ?? tables.get(name) ?? false);
    if (step.op === 'dropTable' || step.op === 'renameTable') tables.delete(name);
    if (step.op === 'renameTable' && known !== undefined) tables.set(step.to.toLowerCase(), known);
  }
  return tables;
}
