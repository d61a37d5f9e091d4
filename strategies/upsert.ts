import { TenantViolationError } from '../lib/errors.js';
import type { Mapper } from '../lib/mapping/mapper.js';
import type { ResolvedConflict, ResolvedReturning } from '../lib/query/resolve/writes.js';
import type { Synchronize } from '../lib/session/backend.js';
import { loadedAt, type Site } from '../lib/session/on-delete.js';
import { readByKeys } from '../lib/session/read-back.js';
import { insertRows } from '../lib/session/row-inserts.js';
import type { TableFrom } from '../lib/sql/tree.js';
import { append } from '../lib/support.js';
import { type Key, keyOfValues } from '../lib/values/keys.js';
import type { Row } from '../lib/values/types.js';
import type { Outcome } from './job.js';
import { selectReturned } from './preselect.js';

export interface Upsert {
  readonly mapper: Mapper;
  readonly into: TableFrom;
  readonly conflict: ResolvedConflict;
  readonly returning: ResolvedReturning | undefined;
  /** The primary keys of the rows written are needed. */
  readonly wantsKeys: boolean;
}

/** The values of the conflict's target. Undefined for a row that cannot conflict on it. */
export function targetOf({ fields }: ResolvedConflict, row: Row): Row | undefined {
  const values = fields.map(({ index }) => row[index]);
  return values.some((value) => value === null || value === undefined) ? undefined : values;
}

/** One statement may meet each key once, so a key that comes again goes into a later round, as if the rows came one by one. */
function inRounds(conflict: ResolvedConflict, rows: readonly Row[]): Row[][] {
  const rounds: Row[][] = [[]];
  const seen = new Map<Key, number>();
  for (const row of rows) {
    const target = targetOf(conflict, row);
    const round = target ? (seen.get(keyOfValues(target)) ?? -1) + 1 : 0;
    if (target) seen.set(keyOfValues(target), round);
    rounds[round] ??= [];
    rounds[round].push(row);
  }
  return conflict.set.length === 0 ? rounds.slice(0, 1) : rounds;
}

async function upsertRound(
  { link }: Site,
  { mapper, into, conflict, returning, wantsKeys }: Upsert,
  rows: readonly Row[],
): Promise<{ rowCount: number; rows: Row[]; keys: Row[] }> {
  const { exactUpsert, returning: can } = link.dialect.capabilities;
  const updates = conflict.set.length > 0;
  const returnsDirectly =
    returning !== undefined && exactUpsert && can.insert && returning.select.from?.kind === 'table';
  const needsKeys = wantsKeys || (returning !== undefined && !returnsDirectly);
  const looks = needsKeys || (!exactUpsert && !updates);
  const existing = looks
    ? await readByKeys(
        link,
        mapper.root,
        mapper.primaryKey,
        rows.flatMap((row) => [targetOf(conflict, row) ?? []].filter((key) => key.length > 0)),
        conflict.fields,
        true,
      )
    : undefined;
  const existingKey = (row: Row) => existing?.get(keyOfValues(targetOf(conflict, row) ?? [null]));
  const sent = updates ? rows : rows.filter((row) => !existingKey(row));
  if (sent.length === 0) return { rowCount: 0, rows: [], keys: [] };

  const clauses = {
    into,
    conflict,
    returning: returnsDirectly ? returning.select.columns.map((output) => output.expr) : undefined,
  };
  const known = sent.map(existingKey);
  const inserted = await insertRows(link, mapper, sent, { wants: needsKeys ? 'keys' : 'nothing', clauses });
  const rowCount = exactUpsert ? inserted.rowCount : sent.length;
  if (conflict.where && rowCount < sent.length) throw foreignRow(mapper);
  const keys = needsKeys ? sent.map((row, i) => known[i] ?? mapper.keyIndexes.map((index) => row[index])) : [];
  return {
    rowCount,
    keys,
    rows: returning && !returnsDirectly ? await selectReturned(link, returning.select, into, keys) : inserted.returned,
  };
}

export function foreignRow(mapper: Mapper): TenantViolationError {
  return new TenantViolationError(
    `A row of this upsert has the key of another tenant's ${mapper.name}. Use a key of your own, or make the shard key part of it.`,
  );
}

/** Runs one shard's upsert, and reads back the loaded objects that it updated. */
export async function upsert(
  site: Site,
  statement: Upsert,
  rows: readonly Row[],
  synchronize: Synchronize,
): Promise<Outcome & { keys: Row[] }> {
  const outcome = { rowCount: 0, rows: [] as Row[], keys: [] as Row[] };
  const { mapper, conflict } = statement;
  for (const round of inRounds(conflict, rows)) {
    const done = await upsertRound(site, statement, round);
    outcome.rowCount += done.rowCount;
    append(outcome.rows, done.rows);
    append(outcome.keys, done.keys);
  }
  const { link, effects } = site;
  const loaded = conflict.set.length > 0 ? loadedAt(site, mapper.root) : [];
  if (loaded.length > 0 && synchronize === false) effects.markStale(mapper, link.id);
  if (loaded.length === 0 || synchronize === false) return { ...outcome, sync: 'none' };

  const set = conflict.changes.map(({ field }) => field);
  const fields = mapper.fields.filter((field) => set.includes(field) || !field.spec.deferred || field.spec.computed);
  const byKey = new Map(loaded.map((state) => [keyOfValues(effects.keyOf(state)), state]));
  const targets = rows.map((row) => targetOf(conflict, row)).filter((target) => target !== undefined);
  for (const row of (await readByKeys(link, mapper.root, fields, targets, conflict.fields)).values()) {
    const state = byKey.get(keyOfValues(mapper.primaryKey.map((field) => row[fields.indexOf(field)])));
    for (const [i, field] of fields.entries())
      if (state?.mapper.fields[field.index] === field) effects.stage(state, field, row[i], set.includes(field));
  }
  return { ...outcome, sync: 'select' };
}
