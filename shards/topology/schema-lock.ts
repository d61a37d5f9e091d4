import { statementText } from '../../lib/schema/ddl.js';
import type { CompiledSql } from '../../lib/sql/compiler/statements.js';
import type { Table } from '../../lib/sql/table.js';
import { ignore } from '../../lib/support.js';
import { Transaction } from '../commit/transaction.js';
import { preparedText } from '../prepared.js';
import type { Shard } from '../shard.js';
import { listTables, type Run } from './records.js';

/** Runs `work` while no other process can change this shard's schema. */
export async function withSchemaLock<T>(
  shard: Shard,
  work: (run: Run, tables: Set<string>) => Promise<T>,
  altersTables = false,
): Promise<T> {
  const { schema } = shard.dialect;
  const { before = [], after = [] } = altersTables ? schema.aroundAlterations() : {};
  const transaction = await Transaction.connect(shard, 'stream', {});
  const run: Run = (prepared) => transaction.run(shard, prepared);
  const runAll = async (statements: readonly CompiledSql[]) => {
    for (const sql of statements) await run(preparedText(sql, 'internal'));
  };
  try {
    await runAll(before);
    await transaction.begin(undefined, true, {});
    await runAll(schema.lock());
    const value = await work(run, await listTables(shard, run));
    await transaction.control({ kind: 'commit' });
    return value;
  } catch (error) {
    await transaction.control({ kind: 'rollback' }).catch(ignore);
    throw error;
  } finally {
    // A lock that outlasts the transaction is given up only after it. Closing the connection gives it up too.
    await runAll([...schema.unlock(), ...after]).then(
      () => transaction.rollback(),
      () => transaction.abandon(),
    );
  }
}

export async function runDdl(run: Run, statements: readonly string[]): Promise<void> {
  for (const sql of statements) await run(preparedText(statementText(sql), 'ddl'));
}

export function createMissing(
  shard: Shard,
  run: Run,
  wanted: readonly Table[],
  there: ReadonlySet<string>,
): Promise<void> {
  return runDdl(run, shard.dialect.schema.createTables(wanted.filter(({ name }) => !there.has(name.toLowerCase()))));
}
