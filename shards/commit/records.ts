import { isTransient } from '../../lib/engines/failures.js';
import { UniqueViolationError } from '../../lib/errors.js';
import { ascending, call, columnOf, inList, numbered, selectNode, tableFrom, value } from '../../lib/sql/nodes.js';
import type { Expr, TableFrom } from '../../lib/sql/tree.js';
import { BOOLEAN, TEXT } from '../../lib/values/types.js';
import type { Prepared } from '../prepared.js';
import type { Shard } from '../shard.js';
import { COMMITS } from '../topology/own-tables.js';
import { inOwnTransaction, readApart, Transaction } from './transaction.js';

/** A coordinator that has lost a reply looks for its record, so recovery must leave it this long. */
export const KEEP_RECORDS_MS = 5 * 60_000;
export const RECORDS_PER_READ = 2000;

/** A row that commits together with one shard's writes, and so tells whether they are there. */
export interface CommitRecord {
  readonly id: string;
  /** The shard whose commit decides. */
  readonly decider: string;
  /** The shards that cannot prepare, and commit after it. */
  readonly followers: readonly string[];
  /** The shards that prepare. */
  readonly prepared: readonly string[];
  readonly createdAt: number;
}

export type Verdict = 'committed' | 'dead' | 'running';

const idOf = (from: TableFrom): Expr => columnOf(from, COMMITS.columns[0]);
const hasId = (from: TableFrom, ids: readonly string[]): Expr =>
  inList(
    [idOf(from)],
    ids.map((id) => [id]),
  );

export function insertRecord(shard: Shard, { id, createdAt, ...shards }: CommitRecord): Prepared {
  const rows = [[id, JSON.stringify(shards), createdAt]];
  return shard.prepare({ kind: 'insert', into: tableFrom(COMMITS), columns: COMMITS.columns, rows }, 'internal');
}

async function readRecords(shard: Shard, where: (from: TableFrom) => Expr): Promise<CommitRecord[]> {
  const from = tableFrom(COMMITS);
  const select = selectNode({
    columns: numbered(COMMITS.columns.map((column) => columnOf(from, column))),
    from,
    where: where(from),
    orderBy: [ascending(idOf(from))],
    limit: RECORDS_PER_READ,
  });
  const { rows } = await readApart(shard, shard.prepare(select, 'internal'));
  return rows.map(([id, shards, createdAt]) => ({ id, createdAt, ...JSON.parse(shards as string) }));
}

export const recordsAfter = (shard: Shard, id: string): Promise<CommitRecord[]> =>
  readRecords(shard, (from) => call('gt', BOOLEAN, [idOf(from), value(TEXT, id)]));

/** Those of the ids that have a committed record on the shard. */
export async function recordedAmong(shard: Shard, ids: readonly string[]): Promise<Set<string>> {
  return new Set(ids.length === 0 ? [] : (await readRecords(shard, (from) => hasId(from, ids))).map(({ id }) => id));
}

export async function deleteRecords(shard: Shard, ids: readonly string[]): Promise<void> {
  if (ids.length === 0) return;
  const target = tableFrom(COMMITS);
  const statement = shard.prepare({ kind: 'delete', target, where: hasId(target, ids) }, 'internal');
  await inOwnTransaction(shard, {}, (transaction) => transaction.run(shard, statement));
}

/**
 * A coordinator inserts its record before anything else can be seen of its commit. So an insert of the same key fails
 * if it committed, waits while it runs, and succeeds only if it can never commit. No clock has a part in this.
 */
export async function verdictOn(shard: Shard, id: string): Promise<Verdict> {
  const transaction = await Transaction.connect(shard, 'stream', {});
  try {
    await transaction.begin(undefined, true, {});
    await transaction.run(
      shard,
      insertRecord(shard, { id, decider: shard.id, followers: [], prepared: [], createdAt: 0 }),
    );
    return 'dead';
  } catch (error) {
    if (error instanceof UniqueViolationError) return 'committed';
    if (isTransient(error)) return 'running';
    throw error;
  } finally {
    await transaction.rollback();
  }
}
