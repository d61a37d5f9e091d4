import type { Mapper } from '../mapping/mapper.js';
import type { Field, TablePart } from '../mapping/model.js';
import { ownedBy, type Tenant } from '../query/tenancy.js';
import { allOf, columnOf, columnsOf, equals, listOf, matchesKeys, rowsFrom, tableFrom, value } from '../sql/nodes.js';
import type { Expr, UpdateNode } from '../sql/tree.js';
import { chunks } from '../support.js';
import { isSameValue } from '../values/copy.js';
import type { Row } from '../values/types.js';
import type { ShardLink } from './backend.js';

/** Well inside the 16 MiB that MariaDB takes in one packet, even if every character takes four bytes or needs an escape. */
const CHARACTERS_PER_STATEMENT = 2_000_000;
const ROWS_PER_UPDATE = 5000;
const KEYS_PER_DELETE = 2000;

function sizeOf(cell: unknown): number {
  if (typeof cell === 'string' || cell instanceof Uint8Array) return cell.length;
  return typeof cell === 'object' && cell !== null && !(cell instanceof Date) ? JSON.stringify(cell).length : 24;
}

/** Splits rows into statements of at most `most` rows and of a bounded size. */
export function* sizedChunks<T>(items: readonly T[], most: number, cellsOf: (item: T) => Row): Generator<T[]> {
  let start = 0;
  let size = 0;
  for (let i = 0; i < items.length; i++) {
    let added = 0;
    if (items.length > 1) for (const cell of cellsOf(items[i])) added += sizeOf(cell);
    if (i > start && (i - start >= most || size + added > CHARACTERS_PER_STATEMENT)) {
      yield items.slice(start, i);
      [start, size] = [i, 0];
    }
    size += added;
  }
  if (start < items.length) yield items.slice(start);
}

/** New values for one row. */
export interface RowUpdate {
  /** Its primary key, and after that its version if that is to be checked. */
  readonly match: Row;
  readonly values: Row;
}

export interface RowFilter {
  /** `match` holds this field's expected value after the key. */
  readonly version?: Field | undefined;
  readonly tenant?: Tenant | undefined;
}

function updateNode(
  part: TablePart,
  fields: readonly Field[],
  rows: readonly RowUpdate[],
  { version, tenant }: RowFilter,
): UpdateNode {
  const target = tableFrom(part.table);
  const matched = [...part.key, ...(version ? [version] : [])].map((field) => columnOf(target, field.column));
  const guard = ownedBy(target, tenant);
  const isUniform = rows.every((row) => fields.every((_, i) => isSameValue(row.values[i], rows[0].values[i])));
  if (isUniform) {
    const set = fields.map(({ column }, i) => ({ column, value: value(column.type, rows[0].values[i]) }));
    return {
      kind: 'update',
      target,
      set,
      where: allOf([
        matchesKeys(
          matched,
          rows.map((row) => row.match.slice(0, matched.length)),
        ),
        guard,
      ]),
    };
  }
  const using = rowsFrom(
    [...matched, ...fields].map(({ type }) => type),
    listOf(rows.map((row) => [...row.match.slice(0, matched.length), ...row.values])),
  );
  const given: Expr[] = columnsOf(using);
  const set = fields.map(({ column }, i) => ({ column, value: given[matched.length + i] }));
  return {
    kind: 'update',
    target,
    set,
    using,
    where: allOf([...matched.map((column, i) => equals(column, given[i])), guard]),
  };
}

/** Sets the same fields on many rows, by key. Gives the fewest rows that any of the entity's tables matched. */
export async function updateRows(
  link: ShardLink,
  mapper: Mapper,
  fields: readonly Field[],
  rows: readonly RowUpdate[],
  filter: RowFilter = {},
): Promise<number> {
  let fewest = rows.length;
  for (const part of mapper.parts) {
    const own = fields.flatMap((field, i) => (field.table === part.table ? [i] : []));
    if (own.length === 0) continue;
    const partRows =
      own.length === fields.length
        ? rows
        : rows.map(({ match, values }) => ({ match, values: own.map((i) => values[i]) }));
    const partFilter = {
      tenant: filter.tenant,
      version: filter.version?.table === part.table ? filter.version : undefined,
    };
    let matched = 0;
    for (const some of sizedChunks(partRows, ROWS_PER_UPDATE, (row) => row.values)) {
      matched += (
        await link.run(
          updateNode(
            part,
            own.map((i) => fields[i]),
            some,
            partFilter,
          ),
        )
      ).rowCount;
    }
    fewest = Math.min(fewest, matched);
  }
  return fewest;
}

/** Deletes rows by key. The tables of subentities follow through ON DELETE. */
export async function deleteRows(
  link: ShardLink,
  mapper: Mapper,
  matches: readonly Row[],
  { version, tenant }: RowFilter = {},
): Promise<number> {
  let deleted = 0;
  for (const some of chunks(matches, KEYS_PER_DELETE)) {
    const target = tableFrom(mapper.root.table);
    const matched = [...mapper.primaryKey, ...(version ? [version] : [])].map((field) =>
      columnOf(target, field.column),
    );
    deleted += (
      await link.run({ kind: 'delete', target, where: allOf([matchesKeys(matched, some), ownedBy(target, tenant)]) })
    ).rowCount;
  }
  return deleted;
}
