import type { ObjectState } from '../lib/objects/state.js';
import type { ResolvedChange } from '../lib/query/resolve/writes.js';
import type { ShardLink } from '../lib/session/backend.js';
import { KEYS_PER_STATEMENT, readBack } from '../lib/session/read-back.js';
import { deleteRows, updateRows } from '../lib/session/row-writes.js';
import { allOf, inList, keyColumns, matchesKeys, numbered, selectNode } from '../lib/sql/nodes.js';
import type { Expr, SelectNode, TableFrom } from '../lib/sql/tree.js';
import { append, chunks } from '../lib/support.js';
import { accept } from '../lib/values/accept.js';
import { keyOfValues } from '../lib/values/keys.js';
import type { Row } from '../lib/values/types.js';
import { changedFields, type Job, loadedByKey, type Outcome, readBackRest, setFields, writeNode } from './job.js';
import { conditionOf, hasFragment, needsKeys, setsKey } from './requirements.js';

/** Locks the rows that a write matches, and gives each one's key and then its new values. */
export function matchingRows(change: ResolvedChange, extra?: Expr): SelectNode {
  const columns = numbered([...keyColumns(change.target), ...change.set.map(({ value }) => value)]);
  return selectNode({ columns, from: change.from, where: allOf([conditionOf(change), extra]), lock: true });
}

/** The rows of a user's `returning`, for a shard that cannot give them with the write. */
export async function selectReturned(
  link: ShardLink,
  select: SelectNode,
  target: TableFrom,
  keys: readonly Row[],
): Promise<Row[]> {
  const rows: Row[] = [];
  for (const some of chunks(keys, KEYS_PER_STATEMENT))
    append(rows, (await link.run({ ...select, where: matchesKeys(keyColumns(target), some) })).rows);
  return rows;
}

async function writeByKeys(
  { change, link, returns }: Job,
  rows: readonly Row[],
): Promise<{ rowCount: number; rows: Row[] }> {
  const { mapper, target, returning } = change;
  const width = mapper.primaryKey.length;
  const keys = rows.map((row) => row.slice(0, width));
  const returned = (wanted: readonly Row[]) =>
    returns && returning ? selectReturned(link, returning.select, target, wanted) : [];
  if (change.kind === 'delete') {
    const before = await returned(keys);
    // ON DELETE may take rows of the same table before their turn, and they were matched all the same.
    await deleteRows(link, mapper, keys);
    return { rowCount: keys.length, rows: before };
  }
  const fields = setFields(change);
  const checked = (value: unknown, i: number) =>
    value === null ? null : accept(fields[i].type, value, fields[i].subject);
  const updates = rows.map((row, i) => ({ match: keys[i], values: row.slice(width).map(checked) }));
  const rowCount = await updateRows(link, mapper, fields, updates);
  const newKeys = updates.map(({ match, values }) =>
    mapper.primaryKey.map((field, i) => (fields.includes(field) ? values[fields.indexOf(field)] : match[i])),
  );
  return { rowCount, rows: await returned(newKeys) };
}

/**
 * A locking SELECT names the rows and their new values, and then comes the write. With `onlyLoaded` it looks at the
 * loaded rows alone, unless the write itself needs every key.
 */
export async function writeWithPreselect(job: Job, onlyLoaded = false): Promise<Outcome> {
  const { change, link, effects, loaded } = job;
  // Raw SQL may give another answer the second time, and a new key must be known for certain.
  const byKeys = needsKeys(job) || hasFragment(change.where) || (setsKey(change) && loaded.length > 0);
  const isNarrowed = onlyLoaded && !byKeys;
  const narrowing = isNarrowed
    ? inList(
        keyColumns(change.target),
        loaded.map((state) => effects.keyOf(state)),
      )
    : undefined;
  const selected = job.chosen ?? (await link.run(matchingRows(change, narrowing))).rows;
  const written = byKeys ? await writeByKeys(job, selected) : await link.run(writeNode(change));

  const width = change.mapper.primaryKey.length;
  const known = change.set.flatMap(({ field, value }, i) =>
    byKeys || !hasFragment(value) ? [{ field, position: width + i }] : [],
  );
  const byKey = loadedByKey(job);
  const matched = new Set<ObjectState>();
  for (const row of byKey ? selected : []) {
    const state = byKey?.(keyOfValues(row.slice(0, width)));
    if (!state) continue;
    matched.add(state);
    if (change.kind === 'delete') effects.deleted.add(state);
    for (const { field, position } of known) effects.stage(state, field, row[position], true);
  }
  if (change.kind === 'update')
    await readBackRest(
      job,
      [...matched],
      known.map(({ field }) => field),
    );
  // A row that began to match between the two statements was not locked, and has been written too.
  const mayHaveMissed =
    !byKeys &&
    !link.dialect.capabilities.singleWriter &&
    written.rowCount > (isNarrowed ? matched.size : selected.length);
  if (mayHaveMissed)
    await readBack(
      link,
      loaded.filter((state) => !matched.has(state)),
      (mapper) => changedFields(change, mapper),
      effects,
    );
  return { rowCount: written.rowCount, sync: 'select', rows: written.rows };
}
