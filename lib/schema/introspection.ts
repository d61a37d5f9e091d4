import type { RawResult } from '../engines/engine.js';
import type { CompiledSql } from '../sql/compiler/statements.js';
import type { OnDelete } from '../sql/table.js';
import { groupBy } from '../support.js';
import type { Row, TypeName } from '../values/types.js';
import { enumerationIn } from './enumerations.js';

/** What an engine's type can hold. Two spellings that hold the same values give equal ones. */
export interface StoredType {
  readonly name: TypeName;
  /** A length, or a precision and a scale, or the digits of a second. Empty for no limit. */
  readonly size: readonly number[];
}

export interface FoundColumn {
  readonly name: string;
  /** As the engine spells it. */
  readonly type: string;
  readonly nullable: boolean;
  readonly hasDefault: boolean;
  readonly isComputed: boolean;
  readonly isSerial: boolean;
  /** Undefined for a type that has none. */
  readonly collation: string | undefined;
  /** The check that lists the values that it may hold. */
  readonly members: { readonly constraint: string; readonly values: readonly string[] } | undefined;
}

export interface FoundIndex {
  readonly name: string;
  /** An expression is an empty name. */
  readonly columns: readonly string[];
  readonly unique: boolean;
}

export interface FoundForeignKey {
  readonly name: string;
  readonly columns: readonly string[];
  readonly target: string;
  readonly targetColumns: readonly string[];
  /** Refusing the delete is `'restrict'`, however the engine spells it. */
  readonly onDelete: OnDelete | 'set default';
}

/** A table as its database describes it. */
export interface FoundTable {
  readonly name: string;
  readonly columns: readonly FoundColumn[];
  readonly primaryKey: readonly string[];
  readonly indexes: readonly FoundIndex[];
  readonly foreignKeys: readonly FoundForeignKey[];
}

/** An engine's queries of its own catalog. Rows start with their table's name, and come in the order of their columns. */
export interface Introspection {
  /** Then: name, type, nullable, has a default, computed, serial, collation. */
  readonly columns: CompiledSql;
  /** Then: the index's name, primary, unique, and one column. */
  readonly indexes: CompiledSql;
  /** Then: the key's name, one column, the target, the target's column, and the action on delete. */
  readonly foreignKeys: CompiledSql;
  /** Then: the check's name, and its SQL. */
  readonly checks: CompiledSql;
  /** For an engine whose catalog holds several checks in one text. */
  checksIn?(given: string): string[];
  /** Text in SQL escapes with backslashes. */
  readonly usesBackslashes?: boolean;
  /** For an engine whose catalog does not hold a column's collation as such. */
  collationOf?(column: string, given: string): string;
  /** Whether text in this collation is compared and sorted by code point. */
  isBinary(collation: string): boolean;
  storedType(spelling: string): StoredType;
}

/** The words of a type, and the numbers in its brackets. */
export function splitType(spelling: string): { word: string; size: number[] } {
  const text = spelling
    .toLowerCase()
    .replace(/ (collate|character set|generated|primary|auto_increment|identity)\b.*/, '');
  const size = /\(([\d, ]+)\)/.exec(text)?.[1].split(',').map(Number) ?? [];
  return { word: text.replace(/\s*\(.*?\)/, '').trim(), size };
}

const isSet = (flag: unknown): boolean => Number(flag) === 1;
const namesAt = (rows: readonly Row[], index: number): string[] => rows.map((row) => String(row[index] ?? ''));
const byName = (rows: readonly Row[] = []): Row[][] => [...groupBy(rows, (row) => row[1]).values()];

function actionOf(given: unknown): FoundForeignKey['onDelete'] {
  const action = String(given).toLowerCase().replace('_', ' ');
  return action === 'cascade' || action === 'set null' || action === 'set default' ? action : 'restrict';
}

/** Every table of a shard, by its name in lower case. */
export async function introspect(
  catalog: Introspection,
  run: (sql: CompiledSql) => Promise<RawResult>,
): Promise<Map<string, FoundTable>> {
  const read = async (sql: CompiledSql) => groupBy((await run(sql)).rows, (row) => String(row[0]));
  const columns = await read(catalog.columns);
  const indexes = await read(catalog.indexes);
  const foreignKeys = await read(catalog.foreignKeys);
  const checks = await read(catalog.checks);
  const membersOf = (table: unknown, column: string) =>
    (checks.get(String(table)) ?? [])
      .flatMap(([, constraint, sql]) =>
        (catalog.checksIn?.(String(sql)) ?? [String(sql)]).map((check) => ({
          constraint: String(constraint),
          values: [],
          ...enumerationIn(check, catalog.usesBackslashes === true),
        })),
      )
      .find((check) => check.column?.toLowerCase() === column.toLowerCase());
  const columnOf = ([table, name, type, nullable, hasDefault, computed, serial, collation]: Row): FoundColumn => ({
    name: String(name),
    type: String(type),
    nullable: isSet(nullable),
    hasDefault: isSet(hasDefault) && !isSet(computed) && !isSet(serial),
    isComputed: isSet(computed),
    isSerial: isSet(serial),
    members: collation === null ? undefined : membersOf(table, String(name)),
    collation:
      collation === null ? undefined : (catalog.collationOf?.(String(name), String(collation)) ?? String(collation)),
  });
  const tableOf = (name: string, rows: readonly Row[]): FoundTable => {
    const all = byName(indexes.get(name));
    return {
      name,
      columns: rows.map(columnOf),
      primaryKey: namesAt(all.find(([first]) => isSet(first[2])) ?? [], 4),
      indexes: all
        .filter(([first]) => !isSet(first[2]))
        .map((parts) => ({ name: String(parts[0][1]), columns: namesAt(parts, 4), unique: isSet(parts[0][3]) })),
      foreignKeys: byName(foreignKeys.get(name)).map((parts) => ({
        name: String(parts[0][1]),
        columns: namesAt(parts, 2),
        target: String(parts[0][3]),
        targetColumns: namesAt(parts, 4),
        onDelete: actionOf(parts[0][5]),
      })),
    };
  };
  return new Map(Array.from(columns, ([name, rows]) => [name.toLowerCase(), tableOf(name, rows)]));
}
