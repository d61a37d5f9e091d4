import { TopologyError } from '../../lib/errors.js';
import { constraintsOf } from '../../lib/schema/ddl.js';
import { areSameNames, columnIn, isSameName, storedTypeOf } from '../../lib/schema/difference.js';
import type { FoundColumn, FoundForeignKey, FoundTable } from '../../lib/schema/introspection.js';
import { namesOf } from '../../lib/schema/steps.js';
import {
  columnOf,
  columnsOf,
  derivedFrom,
  equals,
  join,
  numbered,
  selectNode,
  tableFrom,
} from '../../lib/sql/nodes.js';
import { isSharded, type Table, type TableColumn } from '../../lib/sql/table.js';
import { decimalType, MAX_PRECISION, MAX_SCALE, type Row, type TypeName } from '../../lib/values/types.js';
import { checkInStep } from '../migrations/history.js';
import { keysAmong } from '../moves/row-filters.js';
import { rowsByKey } from '../rows/census.js';
import { scan, scanTable, storedColumns } from '../rows/scan.js';
import type { Shard } from '../shard.js';
import { describeShard } from './describe.js';

type FoundTables = ReadonlyMap<string, FoundTable>;

/** For a field's type, the other types of column that it can read, but not whole. */
const READS_IN_PART: Partial<Record<TypeName, RegExp>> = {
  date: /time/i,
  real: /numeric|decimal/i,
  decimal: /real|float|double/i,
};

const refusal = ({ id }: Shard, what: string, remedy: string): TopologyError =>
  new TopologyError(`Shard '${id}' has ${what}. Nothing was changed. ${remedy}.`, { shard: id });

async function hasRow(batches: AsyncIterable<Row[]>, test: (row: Row) => boolean): Promise<boolean> {
  for await (const batch of batches) if (batch.some(test)) return true;
  return false;
}

/** A move copies what the entities declare, so anything else that belongs to a key would be lost or left behind. */
function checkMapped(tables: readonly Table[], from: Shard, found: FoundTables, onTarget: FoundTables): void {
  const mapped = (name: string) => tables.find((table) => isSameName(table.name, name));
  const keyNames = tables.flatMap(({ placement }) => (placement.kind === 'key' ? [placement.column.name] : []));
  const unmapped = (what: string) =>
    refusal(from, `${what}, which no entity maps, so a move would not take it along`, 'Map it, or drop it');
  for (const [name, own] of found) {
    const table = mapped(name);
    const links = own.foreignKeys.filter(({ target }) =>
      tables.some((one) => isSharded(one) && isSameName(one.name, target)),
    );
    if (!table) {
      const hasKey = onTarget.has(name) && keyNames.some((key) => columnIn(own, key));
      if (!name.startsWith('shardwise_') && (links.length > 0 || hasKey)) throw unmapped(`the table ${own.name}`);
      continue;
    }
    const extra = own.columns.find(
      (column) => !column.isComputed && !table.columns.some((known) => isSameName(known.name, column.name)),
    );
    if (extra && isSharded(table)) throw unmapped(`the column ${own.name}.${extra.name}`);
    const isDeclared = ({ columns, target }: FoundForeignKey) =>
      constraintsOf(table).some(
        (key) => isSameName(key.target.name, target) && areSameNames(namesOf(key.columns), columns),
      );
    const stray = links.find((key) => !isDeclared(key));
    if (stray)
      throw refusal(
        from,
        `a foreign key from ${own.name} (${stray.columns.join(', ')}) to ${stray.target} that the entities do not ask for, so deleting the moved rows could change others or fail`,
        'Drop it, or declare it with references() and without crossShard',
      );
  }
}

/** Both checksums are of what the fields hold, so they would not show such a loss. */
async function isReadInPart(
  from: Shard,
  table: Table,
  column: TableColumn,
  found: FoundColumn,
  texts: readonly string[],
): Promise<boolean> {
  const { schema } = from.dialect;
  const { type } = column;
  const has = schema.introspection.storedType(found.type);
  if (has.name !== storedTypeOf(schema, column).name) return READS_IN_PART[type.name]?.test(found.type) === true;
  if (has.name !== 'decimal' || (has.size.length > 0 && (has.size[1] ?? 0) <= type.scale)) return false;
  const whole = { ...column, type: decimalType(MAX_PRECISION, MAX_SCALE) };
  const pastScale = new RegExp(`\\.\\d{${type.scale}}0*[1-9]`);
  return hasRow(scanTable(from, table, [whole], keysAmong(texts)), ([digits]) => pastScale.test(String(digits)));
}

/** Under a collation that takes two keys for one, the rows of either would go or stay with the other's. */
async function confusesKeys(
  from: Shard,
  table: Table,
  column: TableColumn,
  { collation }: FoundColumn,
  texts: readonly string[],
): Promise<boolean> {
  if (column.type.name !== 'text' || collation === undefined || from.dialect.schema.introspection.isBinary(collation))
    return false;
  const [own, groups] = [tableFrom(table), derivedFrom(rowsByKey(table))];
  const pair = [columnOf(own, column), columnsOf(groups)[0]];
  const pairs = selectNode({ columns: numbered(pair), from: join('inner', own, groups, equals(pair[0], pair[1])) });
  const moving = new Set<unknown>(texts);
  return (
    (await hasRow(scan(from, pairs), ([key, other]) => key !== other)) ||
    hasRow(scanTable(from, table, [column], keysAmong(texts)), ([key]) => !moving.has(key))
  );
}

/** Refuses tables that are not as the entities say, where a move of these keys would lose something by it. */
export async function checkSchemas(
  tables: readonly Table[],
  from: Shard,
  to: Shard,
  texts: readonly string[],
): Promise<void> {
  await checkInStep(from, to);
  const found = await describeShard(from);
  checkMapped(tables, from, found, await describeShard(to));
  for (const table of tables.filter(isSharded)) {
    const { placement } = table;
    for (const column of storedColumns(table)) {
      const own = columnIn(found.get(table.name.toLowerCase()), column.name);
      if (!own) continue;
      if (await isReadInPart(from, table, column, own, texts))
        throw refusal(
          from,
          `${table.name}.${own.name} as ${own.type}, which holds more than ${column.subject} would take along`,
          'Give the field and the column one type',
        );
      if (
        placement.kind === 'key' &&
        placement.column === column &&
        (await confusesKeys(from, table, column, own, texts))
      )
        throw refusal(
          from,
          `${table.name}.${own.name} in the collation ${own.collation}, which takes two different keys for one`,
          'Let a generated migration change it',
        );
    }
  }
}
