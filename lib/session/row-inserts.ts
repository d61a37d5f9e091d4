import { decodeRows } from '../engines/decode.js';
import type { Mapper } from '../mapping/mapper.js';
import type { Field, TablePart } from '../mapping/model.js';
import { columnOf, tableFrom } from '../sql/nodes.js';
import type { Table, TableColumn } from '../sql/table.js';
import type { Conflict, Expr, InsertNode, TableFrom } from '../sql/tree.js';
import { append, groupBy } from '../support.js';
import { copyValue } from '../values/copy.js';
import { keyAt, keyOfValues } from '../values/keys.js';
import type { Row } from '../values/types.js';
import type { ShardLink } from './backend.js';
import { readByKeys } from './read-back.js';
import { sizedChunks } from './row-writes.js';

/** What a bulk insert adds to the statement for the root's table. */
export interface InsertClauses {
  readonly into: TableFrom;
  readonly conflict?: Conflict | undefined;
  readonly returning?: readonly Expr[] | undefined;
}

export interface InsertOptions {
  /** Which of the values that the database makes are written back into the rows. */
  readonly wants: 'nothing' | 'keys' | 'everything';
  readonly clauses?: InsertClauses;
}

export interface Inserted {
  rowCount: number;
  /** The rows of `clauses.returning`, in no order. */
  readonly returned: Row[];
}

function decodeSerials(link: ShardLink, column: TableColumn, serials: readonly unknown[]): unknown[] {
  const rows = serials.map((serial) => [serial]);
  decodeRows(rows, [{ label: column.subject, type: column.type }], link.id);
  return rows.map(([serial]) => serial);
}

/** Values of a table's own counter, set aside for rows that are inserted next. Undefined where the engine cannot do that. */
export async function reserveSerials(link: ShardLink, table: Table, count: number): Promise<unknown[] | undefined> {
  const reservation = link.dialect.reserveSerials?.(table, count);
  return (
    reservation &&
    decodeSerials(link, table.primaryKey[0], reservation.read((await link.runInternal(reservation.sql)).rows))
  );
}

/** Rows that leave the same columns to the database can share a statement. Rows that point at each other keep their order. */
function bySetColumns(part: TablePart, rows: readonly Row[]): (readonly Row[])[] {
  const optional = part.fields.filter(({ column }) => column.serverDefault || column.serial);
  if (optional.length === 0) return [rows];
  const signature = (row: Row) => optional.map(({ index }) => (row[index] === undefined ? 'n' : 'y')).join('');
  if (!part.table.foreignKeys.some((key) => key.target === part.table))
    return [...groupBy(rows, signature)].sort(([a], [b]) => b.localeCompare(a)).map(([, group]) => group);
  let run = 0;
  return [
    ...groupBy(rows.entries(), ([i, row]) =>
      i > 0 && signature(row) !== signature(rows[i - 1]) ? ++run : run,
    ).values(),
  ].map((group) => group.map(([, row]) => row));
}

async function insertGroup(
  link: ShardLink,
  mapper: Mapper,
  part: TablePart,
  rows: readonly Row[],
  { wants, clauses }: InsertOptions,
  outcome: Inserted,
): Promise<void> {
  const { capabilities } = link.dialect;
  const [key] = part.key;
  const lacksSerial = key.column.serial === true && rows[0][key.index] === undefined;
  const hasNoOther = part.fields.every(({ index, spec }) => spec.computed || rows[0][index] === undefined);
  const serials =
    lacksSerial && (wants !== 'nothing' || hasNoOther)
      ? await reserveSerials(link, part.table, rows.length)
      : undefined;
  serials?.forEach((serial, i) => {
    rows[i][key.index] = serial;
  });
  // Returned rows must never be paired with ours by position, so a key that only the server knows takes a statement for each row.
  const oneByOne = lacksSerial && wants !== 'nothing' && !serials;

  const given = part.fields.filter(
    ({ index, spec }) =>
      !spec.computed && (rows[0][index] !== undefined || !(spec.serverDefault || spec.generated === 'shard')),
  );
  const made = wants === 'everything' ? part.fields.filter((field) => !given.includes(field) && field !== key) : [];
  const into = clauses?.into ?? tableFrom(part.table);
  const own =
    (made.length > 0 || (oneByOne && clauses?.returning)) && capabilities.returning.insert
      ? [...part.key, ...made].map((field) => columnOf(into, field.column))
      : [];
  const returning = [...own, ...(clauses?.returning ?? [])];
  const most = oneByOne
    ? 1
    : Math.min(capabilities.maxInsertRows, Math.floor((capabilities.maxParameters * 0.9) / Math.max(1, given.length)));
  const keyIndexes = part.key.map(({ index }) => index);
  const isWhole = given.length === rows[0].length && given.every(({ index }, i) => index === i);

  for (const some of sizedChunks(rows, most, (row) => row)) {
    const values = some.map((row) =>
      isWhole && !row.includes(undefined) ? row : given.map(({ index }) => row[index] ?? null),
    );
    const node: InsertNode = {
      kind: 'insert',
      into,
      columns: given.map(({ column }) => column),
      rows: values,
      conflict: clauses?.conflict,
      returning: returning.length > 0 ? returning : undefined,
    };
    const result = await link.run(node);
    if (part === mapper.parts[0]) outcome.rowCount += result.rowCount;
    if (oneByOne)
      [some[0][key.index]] = decodeSerials(link, key.column, [own.length > 0 ? result.rows[0][0] : result.insertId]);
    if (clauses?.returning)
      append(
        outcome.returned,
        result.rows.map((row) => row.slice(own.length)),
      );
    if (own.length > 0)
      fillIn(
        some,
        keyIndexes,
        made,
        new Map(result.rows.map((row) => [keyOfValues(row.slice(0, keyIndexes.length)), row.slice(keyIndexes.length)])),
      );
  }
  if (made.length > 0 && own.length === 0) {
    fillIn(
      rows,
      mapper.keyIndexes,
      made,
      await readByKeys(
        link,
        mapper.root,
        made,
        rows.map((row) => mapper.keyIndexes.map((index) => row[index])),
      ),
    );
  }
}

function fillIn(
  rows: readonly Row[],
  keyIndexes: readonly number[],
  fields: readonly Field[],
  found: ReadonlyMap<unknown, Row>,
): void {
  for (const row of rows) {
    const values = found.get(keyAt(row, keyIndexes));
    for (const [i, { index }] of fields.entries()) row[index] = values?.[i];
  }
}

/** Inserts rows of one class, given by field index, into each of its tables. */
export async function insertRows(
  link: ShardLink,
  mapper: Mapper,
  rows: readonly Row[],
  options: InsertOptions,
): Promise<Inserted> {
  const outcome: Inserted = { rowCount: 0, returned: [] };
  const wants = options.wants === 'nothing' && mapper.parts.length > 1 ? 'keys' : options.wants;
  for (const part of mapper.parts) {
    const isRoot = part === mapper.parts[0];
    if (!isRoot)
      for (const row of rows)
        for (const [i, { index }] of part.key.entries()) row[index] = copyValue(row[mapper.keyIndexes[i]]);
    for (const group of bySetColumns(part, rows))
      await insertGroup(link, mapper, part, group, { wants, clauses: isRoot ? options.clauses : undefined }, outcome);
  }
  return outcome;
}

/** The first copy makes the ids and defaults, and the others are given the same values. */
export async function insertCopies(
  links: readonly ShardLink[],
  mapper: Mapper,
  rows: readonly Row[],
  options: InsertOptions,
): Promise<Inserted> {
  const [first, ...others] = links;
  const outcome = await insertRows(
    first,
    mapper,
    rows,
    others.length > 0 ? { ...options, wants: 'everything' } : options,
  );
  for (const link of others) await insertRows(link, mapper, rows, { wants: 'nothing' });
  return outcome;
}
