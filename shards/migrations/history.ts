import { crypto } from '../../lib/crypto.js';
import { TopologyError } from '../../lib/errors.js';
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

/**
 * Rows that go between two shards at different steps would be given a step twice, or never. Only the last migration
 * of each counts, since old ones may have left the list before one of the shards was made.
 */
export async function checkInStep(one: Shard, other: Shard): Promise<void> {
  const histories = [await readHistory(one), await readHistory(other)];
  for (const [i, behind] of [other, one].entries()) {
    const last = [...histories[i].values()].at(-1);
    if (!last || (histories[1 - i].get(last.name)?.done ?? -1) >= last.done) continue;
    throw new TopologyError(
      `Shard '${behind.id}' has not come as far as '${[one, other][i].id}' with the migration '${last.name}', so no rows can go between them. Run migrate() first.`,
      { shard: behind.id },
    );
  }
}
