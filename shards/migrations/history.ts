import { crypto } from '../../lib/crypto.js';
import type { Migration } from '../../lib/schema/steps.js';
import { ascending, columnOf, numbered, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import { canonicalText } from '../../lib/values/canonical.js';
import { apartOn } from '../commit/transaction.js';
import type { Shard } from '../shard.js';
import { MIGRATIONS, upsertInto } from '../topology/own-tables.js';
import { listTables, type Run } from '../topology/records.js';

/** How far one shard has come with one migration. */
export interface Progress {
  readonly name: string;
  /** Of the steps that are done, so that one that failed can still be corrected. */
  readonly checksum: string;
  readonly ordinal: number;
  readonly steps: number;
  readonly done: number;
}

export type History = ReadonlyMap<string, Progress>;

const checksumOf = ({ steps }: Migration, done: number): string =>
  crypto()
    .createHash('sha256')
    .update(canonicalText(steps.slice(0, done)))
    .digest('hex');

/** In the order in which they were begun. */
export async function readHistory(shard: Shard, run: Run = apartOn(shard)): Promise<History> {
  if (!(await listTables(shard, run)).has(MIGRATIONS.name)) return new Map();
  const from = tableFrom(MIGRATIONS);
  const columns = MIGRATIONS.columns.map((column) => columnOf(from, column));
  const { rows } = await run(
    shard.prepare(selectNode({ columns: numbered(columns), from, orderBy: [ascending(columns[2])] }), 'internal'),
  );
  return new Map(
    rows.map(([name, checksum, ordinal, steps, done]) => [
      String(name),
      { name, checksum, ordinal, steps, done } as Progress,
    ]),
  );
}

export async function recordProgress(
  shard: Shard,
  run: Run,
  history: History,
  migration: Migration,
  done: number,
): Promise<void> {
  const { name, steps } = migration;
  const ordinal = history.get(name)?.ordinal ?? history.size + 1;
  await run(
    shard.prepare(
      upsertInto(MIGRATIONS, [[name, checksumOf(migration, done), ordinal, steps.length, done, Date.now()]]),
      'internal',
    ),
  );
}

export type Standing = 'applied' | 'partial' | 'pending' | 'changed';

export function standingOf(history: History, migration: Migration): Standing {
  const progress = history.get(migration.name);
  if (!progress) return 'pending';
  const isWhole = progress.done === progress.steps;
  if (
    progress.checksum !== checksumOf(migration, progress.done) ||
    (isWhole && progress.steps !== migration.steps.length)
  )
    return 'changed';
  return isWhole ? 'applied' : 'partial';
}
