import { crypto } from '../../lib/crypto.js';
import { COUNT, columnOf, numbered, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import type { Table, TableColumn } from '../../lib/sql/table.js';
import type { Expr, Query, TableFrom } from '../../lib/sql/tree.js';
import { canonicalText } from '../../lib/values/canonical.js';
import type { Row } from '../../lib/values/types.js';
import { readApart, Transaction } from '../commit/transaction.js';
import type { Shard } from '../shard.js';

export type RowFilter = (from: TableFrom) => Expr | undefined;

/** A query's rows in batches, from one snapshot and in bounded memory. */
export async function* scan(shard: Shard, query: Query): AsyncGenerator<Row[]> {
  const transaction = await Transaction.connect(shard, 'stream', {});
  try {
    if (!transaction.cursorBlocks) await transaction.begin(undefined, false, {});
    yield* transaction.stream(shard, shard.prepare(query, 'internal'), {});
  } finally {
    await transaction.rollback();
  }
}

/** For a query that may take long, and so must not hold up the connections for short reads. */
export async function rowsOf(shard: Shard, query: Query): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const batch of scan(shard, query)) rows.push(...batch);
  return rows;
}

export function scanTable(
  shard: Shard,
  table: Table,
  columns: readonly TableColumn[],
  filter?: RowFilter,
): AsyncGenerator<Row[]> {
  const from = tableFrom(table);
  return scan(
    shard,
    selectNode({ columns: numbered(columns.map((column) => columnOf(from, column))), from, where: filter?.(from) }),
  );
}

export async function countRows(shard: Shard, table: Table, filter?: RowFilter): Promise<number> {
  const from = tableFrom(table);
  return (await rowsOf(shard, selectNode({ columns: numbered([COUNT]), from, where: filter?.(from) })))[0][0] as number;
}

export async function isEmpty(
  shard: Shard,
  table: Table,
  run = (query: Query) => readApart(shard, shard.prepare(query, 'internal')),
): Promise<boolean> {
  const from = tableFrom(table);
  return (
    (await run(selectNode({ columns: numbered([columnOf(from, table.primaryKey[0])]), from, limit: 1 }))).rows
      .length === 0
  );
}

export const storedColumns = (table: Table): TableColumn[] => table.columns.filter((column) => !column.computed);

export interface Checksum {
  readonly rows: number;
  readonly sum: bigint;
}

export const agree = (a: Checksum, b: Checksum): boolean => a.rows === b.rows && a.sum === b.sum;

/** The count of the rows, and a sum of their hashes, which their order does not change. */
export async function checksum(
  shard: Shard,
  table: Table,
  filter?: RowFilter,
  onRows?: (count: number) => Promise<void>,
): Promise<Checksum> {
  let [rows, sum] = [0, 0n];
  for await (const batch of scanTable(shard, table, storedColumns(table), filter)) {
    for (const row of batch) sum += crypto().createHash('sha256').update(canonicalText(row)).digest().readBigUInt64BE();
    rows += batch.length;
    await onRows?.(batch.length);
  }
  return { rows, sum };
}
