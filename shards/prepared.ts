import { compileFor } from '../lib/engines/compile.js';
import { decodeRows, type ResultColumn } from '../lib/engines/decode.js';
import type { Dialect, RawResult } from '../lib/engines/engine.js';
import { InvalidStatementError } from '../lib/errors.js';
import type { CompiledSql } from '../lib/sql/compiler/statements.js';
import { outputsOf } from '../lib/sql/nodes.js';
import type { RawNode, StatementNode } from '../lib/sql/tree.js';
import { type Row, UNKNOWN } from '../lib/values/types.js';
import type { StatementEvent } from './events.js';

/** A statement that is ready for one shard, with the way to read its rows. */
export interface Prepared {
  readonly sql: CompiledSql;
  readonly kind: StatementEvent['kind'];
  /** The result may hold whole numbers past the safe range. */
  readonly bigIntegers: boolean;
  finish(result: RawResult): RawResult;
  /** For a select: `finish` without adding the shard's id, which makes each row grow. */
  finishBare?(result: RawResult): RawResult;
}

export function preparedText(sql: CompiledSql, kind: Prepared['kind']): Prepared {
  return { sql, kind, bigIntegers: true, finish: (result) => result };
}

/** The shard's id at the end of a select is filled in here, which spares sending it with every row. */
function withoutTrailingIds(statement: StatementNode): { node: StatementNode; ids: number } {
  if (statement.kind !== 'select') return { node: statement, ids: 0 };
  const { columns } = statement;
  let kept = columns.length;
  while (kept > 1 && columns[kept - 1].expr.kind === 'shardId') kept--;
  return kept === columns.length
    ? { node: statement, ids: 0 }
    : { node: { ...statement, columns: columns.slice(0, kept) }, ids: columns.length - kept };
}

function resultColumns(node: StatementNode): readonly ResultColumn[] {
  if (node.kind === 'select' || node.kind === 'set' || node.kind === 'raw') return outputsOf(node);
  return (node.returning ?? []).map((expr) => ({
    label: expr.kind === 'column' ? expr.name : 'a returned value',
    type: expr.type,
  }));
}

export function prepare(dialect: Dialect, statement: StatementNode, shard: string, kind?: Prepared['kind']): Prepared {
  const { node, ids } = withoutTrailingIds(statement);
  const sql = compileFor(dialect, node, shard);
  if (node.kind === 'raw')
    return {
      sql,
      kind: kind ?? kindOfRaw(sql.sql),
      bigIntegers: true,
      finish: (result) => readRaw(node, result, shard),
    };
  const columns = resultColumns(node);
  const isCounted = (node.kind === 'update' || node.kind === 'delete') && node.returningOnly !== undefined;
  return {
    sql,
    kind: kind ?? (node.kind === 'set' ? 'select' : node.kind),
    bigIntegers: columns.some(({ type }) => type.name === 'bigint' || type.name === 'unknown'),
    finish(given) {
      const result = isCounted
        ? {
            rowCount: Number(given.rows[0][0]),
            rows: given.rows.filter((row) => row[1] !== null).map((row) => row.slice(1)),
          }
        : given;
      decodeRows(result.rows, columns, shard);
      for (let i = 0; i < ids; i++) for (const row of result.rows) row.push(shard);
      return result;
    },
    finishBare(result) {
      decodeRows(result.rows, columns, shard);
      return result;
    },
  };
}

function kindOfRaw(sql: string): Prepared['kind'] {
  const word = /^\s*(\w+)/.exec(sql)?.[1].toLowerCase();
  if (word === 'insert' || word === 'update' || word === 'delete') return word;
  return word === 'create' || word === 'alter' || word === 'drop' ? 'ddl' : 'select';
}

/** Finds the wanted columns by name. Without any, the rows keep all of theirs. */
function readRaw({ columns }: RawNode, result: RawResult, shard: string): RawResult {
  const names = result.names ?? [];
  if (columns.length === 0) {
    decodeRows(
      result.rows,
      names.map((label) => ({ label, type: UNKNOWN })),
      shard,
    );
    return result;
  }
  const positions = columns.map(({ label, role }) => {
    const position = role === 'shardId' ? -1 : names.findIndex((name) => name.toLowerCase() === label.toLowerCase());
    if (position >= 0 || role) return position;
    throw new InvalidStatementError(
      `The raw SQL gives no column named ${label}, which the selection needs. Select it, or name it with AS.`,
    );
  });
  const found = positions.flatMap((position, i) => (position < 0 ? [] : [i]));
  const picked: Row[] = result.rows.map((row) => found.map((i) => row[positions[i]]));
  decodeRows(
    picked,
    found.map((i) => columns[i]),
    shard,
  );
  return {
    ...result,
    rows: picked.map((row) => columns.map(({ role }, i) => (role === 'shardId' ? shard : row[found.indexOf(i)]))),
  };
}
