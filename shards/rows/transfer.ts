import { UnsupportedQueryError } from '../../lib/errors.js';
import { sizedChunks } from '../../lib/session/row-writes.js';
import {
  allOf,
  anyOf,
  columnOf,
  columnsOf,
  equals,
  inList,
  isNull,
  keyColumns,
  listOf,
  negate,
  rowsFrom,
  tableFrom,
  value,
} from '../../lib/sql/nodes.js';
import type { Table, TableColumn, TableForeignKey } from '../../lib/sql/table.js';
import type { StatementNode } from '../../lib/sql/tree.js';
import { ignore, unique } from '../../lib/support.js';
import type { Row } from '../../lib/values/types.js';
import { preparedText } from '../prepared.js';
import type { Shard } from '../shard.js';
import type { Run } from '../topology/records.js';
import { type RowFilter, scanTable, storedColumns } from './scan.js';

/** A shard that is written to, a batch at a time. */
export interface Destination {
  readonly shard: Shard;
  write(work: (run: Run) => Promise<unknown>): Promise<unknown>;
}

export type OnRows = (table: Table, count: number) => Promise<void>;

/** One table, with the links that point at rows that may not be there yet. */
interface Part {
  readonly table: Table;
  /** They are NULL until every table is there. */
  readonly withheld: readonly TableColumn[];
  /** Links within the table that cannot be NULL. Until then, each row points at itself. */
  readonly looped: readonly TableForeignKey[];
}

/** The link that places a row must hold at all times, since it is what hides a row that is being moved. */
function clearable({ placement }: Table, key: TableForeignKey): TableColumn[] {
  const placing = placement.kind === 'parent' ? placement.foreignKey.columns : [];
  return key.columns.filter((column) => column.nullable && !placing.includes(column));
}

function inForeignKeyOrder(tables: readonly Table[]): Part[] {
  const left = new Set(tables);
  const parts: Part[] = [];
  const forward = (table: Table) => table.foreignKeys.filter((key) => !key.crossShard && left.has(key.target));
  const find = (isNoObstacle: (table: Table, key: TableForeignKey) => boolean) =>
    [...left].find((table) => forward(table).every((key) => key.target === table || isNoObstacle(table, key)));
  while (left.size > 0) {
    const table = find(() => false) ?? find((own, key) => clearable(own, key).length > 0);
    if (!table)
      throw new UnsupportedQueryError(
        `The tables ${Array.from(left, ({ name }) => name).join(', ')} refer to each other in a cycle, so their rows cannot be copied. Make one of its foreign keys nullable().`,
      );
    const keys = forward(table);
    parts.push({
      table,
      withheld: unique(keys.flatMap((key) => clearable(table, key))),
      looped: keys.filter((key) => clearable(table, key).length === 0),
    });
    left.delete(table);
  }
  return parts;
}

const linksOf = ({ table, withheld, looped }: Part): TableColumn[] =>
  unique([
    ...withheld,
    ...looped.flatMap(({ columns, targetColumns }) => columns.filter((column, i) => column !== targetColumns[i])),
  ]).filter((column) => !table.primaryKey.includes(column));

/** The column whose value stands in for a link's own, or null. */
function standIn({ looped }: Part, column: TableColumn): TableColumn | null {
  const key = looped.find(({ columns }) => columns.includes(column));
  return key ? key.targetColumns[key.columns.indexOf(column)] : null;
}

function linkedRows(part: Part, filter: RowFilter | undefined): RowFilter {
  return (from) =>
    allOf([filter?.(from), anyOf(linksOf(part).map((column) => negate(isNull(columnOf(from, column)))))]);
}

function send(to: Destination, statements: readonly StatementNode[]): Promise<unknown> {
  return to.write(async (run) => {
    for (const statement of statements) await run(to.shard.prepare(statement, 'internal'));
  });
}

async function insertPart(
  source: Shard,
  to: Destination,
  part: Part,
  filter: RowFilter | undefined,
  onRows: OnRows | undefined,
): Promise<void> {
  const { table } = part;
  const { maxInsertRows, maxParameters } = to.shard.dialect.capabilities;
  const columns = storedColumns(table);
  const links = linksOf(part).map((column) => [
    columns.indexOf(column),
    columns.indexOf(standIn(part, column) as TableColumn),
  ]);
  const most = Math.min(maxInsertRows, Math.floor(maxParameters / columns.length));
  const serial = columns.findIndex((column) => column.serial);
  for await (const batch of scanTable(source, table, columns, filter)) {
    for (const row of batch) for (const [at, from] of links) row[at] = row[from] ?? null;
    const serials = serial < 0 ? [] : batch.map((row) => BigInt(row[serial] as number)).sort((a, b) => Number(b - a));
    const advance = serials[0] > 0n && to.shard.dialect.advanceSerial?.(table, serials[0]);
    if (advance) await to.write((run) => run(preparedText(advance, 'internal')));
    await send(
      to,
      Array.from(
        sizedChunks(batch, most, (row) => row),
        (rows) => ({ kind: 'insert', into: tableFrom(table), columns, rows }),
      ),
    );
    await onRows?.(table, batch.length);
  }
}

function linking(table: Table, links: readonly TableColumn[], rows: readonly Row[]): StatementNode {
  const target = tableFrom(table);
  const using = rowsFrom(
    [...table.primaryKey, ...links].map(({ type }) => type),
    listOf(rows),
  );
  const given = columnsOf(using);
  const set = links.map((column, i) => ({ column, value: given[table.primaryKey.length + i] }));
  return {
    kind: 'update',
    target,
    using,
    set,
    where: allOf(keyColumns(target).map((key, i) => equals(key, given[i]))),
  };
}

/** Copies rows in bounded memory, parents first. Links that point forward or in a cycle are filled in last. */
export async function copyRows(
  source: Shard,
  to: Destination,
  tables: readonly Table[],
  filter?: RowFilter,
  onRows?: OnRows,
): Promise<void> {
  const parts = inForeignKeyOrder(tables);
  for (const part of parts) await insertPart(source, to, part, filter, onRows);
  for (const part of parts.filter((own) => linksOf(own).length > 0)) {
    const { table } = part;
    for await (const rows of scanTable(
      source,
      table,
      [...table.primaryKey, ...linksOf(part)],
      linkedRows(part, filter),
    )) {
      await send(to, [linking(table, linksOf(part), rows)]);
      await onRows?.(table, 0);
    }
  }
}

/** Deletes rows in bounded memory, children first. It can be run again after a crash. */
export async function deleteRows(
  from: Destination,
  tables: readonly Table[],
  filter?: RowFilter,
  onRows?: OnRows,
): Promise<void> {
  const { shard } = from;
  const parts = inForeignKeyOrder(tables);
  for (const part of parts.filter((own) => linksOf(own).length > 0)) {
    for await (const keys of scanTable(shard, part.table, part.table.primaryKey, linkedRows(part, filter))) {
      const target = tableFrom(part.table);
      const set = linksOf(part).map((column) => {
        const other = standIn(part, column);
        return { column, value: other ? columnOf(target, other) : value(column.type, null) };
      });
      await send(from, [{ kind: 'update', target, set, where: inList(keyColumns(target), keys) }]);
    }
  }
  for (const { table, looped } of parts.reverse()) {
    const checks = (on: boolean) =>
      (looped.length > 0 ? shard.dialect.schema.checkForeignKeys(on) : []).map((sql) => preparedText(sql, 'internal'));
    for await (const keys of scanTable(shard, table, table.primaryKey, filter)) {
      const target = tableFrom(table);
      await from.write(async (run) => {
        try {
          for (const statement of checks(false)) await run(statement);
          await run(shard.prepare({ kind: 'delete', target, where: inList(keyColumns(target), keys) }, 'internal'));
        } finally {
          for (const statement of checks(true)) await run(statement).catch(ignore);
        }
      });
      await onRows?.(table, keys.length);
    }
  }
}
