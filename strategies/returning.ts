import type { ObjectState } from '../lib/objects/state.js';
import { columnOf } from '../lib/sql/nodes.js';
import { keyOfValues } from '../lib/values/keys.js';
import { changedFields, type Job, loadedByKey, type Outcome, readBackRest, setFields, writeNode } from './job.js';

const userColumns = ({ change, returns }: Job) =>
  (returns && change.returning?.select.columns.map((output) => output.expr)) || [];

/** The statement alone, with only the RETURNING that the user asked for. */
export async function writePlainly(job: Job, sync: Outcome['sync']): Promise<Outcome> {
  const { rowCount, rows } = await job.link.run(writeNode(job.change, job.returns ? userColumns(job) : undefined));
  return { rowCount, sync, rows };
}

/** One statement, whose RETURNING names the rows that it wrote. With `onlyLoaded`, the server keeps back the others. */
export async function writeWithReturning(job: Job, onlyLoaded = false): Promise<Outcome> {
  const { change, link, effects, loaded } = job;
  const { primaryKey } = change.mapper;
  const fields = changedFields(change).filter((field) => field.table === change.target.table);
  const own = [...primaryKey, ...fields].map((field) => columnOf(change.target, field.column));
  const keys = onlyLoaded ? loaded.map((state) => effects.keyOf(state)) : undefined;
  const { rowCount, rows } = await link.run(writeNode(change, [...own, ...userColumns(job)], keys));

  const byKey = loadedByKey(job);
  const set = setFields(change);
  const matched: ObjectState[] = [];
  for (const row of byKey ? rows : []) {
    const state = byKey?.(keyOfValues(row.slice(0, primaryKey.length)));
    if (!state) continue;
    if (change.kind === 'delete') effects.deleted.add(state);
    else matched.push(state);
    for (const [i, field] of fields.entries())
      effects.stage(state, field, row[primaryKey.length + i], set.includes(field));
  }
  await readBackRest(job, matched, fields);
  return { rowCount, sync: 'returning', rows: job.returns ? rows.map((row) => row.slice(own.length)) : [] };
}
