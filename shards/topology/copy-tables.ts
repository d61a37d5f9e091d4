import { afterRow } from '../../lib/query/resolve/paging.js';
import { sizedChunks } from '../../lib/session/row-writes.js';
import {
  allOf,
  ascending,
  columnOf,
  columnsOf,
  equals,
  keyColumns,
  listOf,
  numbered,
  rowsFrom,
  selectNode,
  tableFrom,
} from '../../lib/sql/nodes.js';
import type { Table, TableColumn } from '../../lib/sql/table.js';
import type { Expr, TableFrom } from '../../lib/sql/tree.js';
import type { Row } from '../../lib/values/types.js';
import type { Shard } from '../shard.js';
import type { Run } from './records.js';

const BATCH_ROWS = 2000;

export interface End {
  readonly shard: Shard;
  readonly run: Run;
}

export type RowFilter = (from: TableFrom) => Expr | undefined;

/** A table's rows in key order, a batch at a time. The key leads each row. */
export async function* readTable(
  { shard, run }: End,
  table: Table,
  columns: readonly TableColumn[],
  filter?: RowFilter,
): AsyncGenerator<Row[]> {
  const from = tableFrom(table);
  const order = keyColumns(from).map(ascending);
  const outputs = numbered([...table.primaryKey, ...columns].map((column) => columnOf(from, column)));
  for (let last: Row | undefined; ; ) {
    const where = allOf([filter?.(from), last && afterRow(order, last)]);
    const { rows } = await run(
      shard.prepare(selectNode({ columns: outputs, from, where, orderBy: order, limit: BATCH_ROWS }), 'internal'),
    );
    if (rows.length > 0) yield rows;
    if (rows.length < BATCH_ROWS) return;
    last = rows[rows.length - 1];
  }
}

/** The nullable columns that point at a table whose rows are not all there yet. */
function forwardColumns(table: Table, tables: readonly Table[]): TableColumn[] {
  const forward = table.foreignKeys.filter(
    (key) => !key.crossShard && tables.indexOf(key.target) >= tables.indexOf(table),
  );
  return [...new Set(forward.flatMap((key) => key.columns.filter((column) => column.nullable)))];
}

/** Copies tables, given in foreign-key order, in bounded memory. Links that point forward or in a cycle are filled in last. */
export async function copyTables(
  source: End,
  target: End,
  tables: readonly Table[],
  filter?: RowFilter,
  onRows?: (table: Table, count: number) => void,
): Promise<void> {
  const { shard, run } = target;
  const { maxInsertRows, maxParameters } = shard.dialect.capabilities;
  for (const table of tables) {
    const withheld = forwardColumns(table, tables);
    const others = table.columns.filter((column) => !column.computed && !table.primaryKey.includes(column));
    const columns = [...table.primaryKey, ...others];
    for await (const batch of readTable(source, table, others, filter)) {
      const rows =
        withheld.length === 0
          ? batch
          : batch.map((row) => row.map((value, i) => (withheld.includes(columns[i]) ? null : value)));
      for (const some of sizedChunks(
        rows,
        Math.min(maxInsertRows, Math.floor(maxParameters / columns.length)),
        (row) => row,
      )) {
        await run(shard.prepare({ kind: 'insert', into: tableFrom(table), columns, rows: some }, 'internal'));
      }
      onRows?.(table, batch.length);
    }
  }
  for (const table of tables) {
    const withheld = forwardColumns(table, tables);
    if (withheld.length === 0) continue;
    const width = table.primaryKey.length;
    for await (const batch of readTable(source, table, withheld, filter)) {
      const rows = batch.filter((row) => row.slice(width).some((value) => value !== null));
      if (rows.length === 0) continue;
      const into = tableFrom(table);
      const using = rowsFrom(
        [...table.primaryKey, ...withheld].map(({ type }) => type),
        listOf(rows),
      );
      const given = columnsOf(using);
      const set = withheld.map((column, i) => ({ column, value: given[width + i] }));
      await run(
        shard.prepare(
          {
            kind: 'update',
            target: into,
            using,
            set,
            where: allOf(keyColumns(into).map((key, i) => equals(key, given[i]))),
          },
          'internal',
        ),
      );
    }
  }
}
