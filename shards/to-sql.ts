import { Engine } from '../lib/engines/engine.js';
import { InvalidStatementError, InvalidValueError, UnsupportedQueryError } from '../lib/errors.js';
import { EVERY_ENTITY } from '../lib/mapping/catalog.js';
import { defaultOf } from '../lib/mapping/fields.js';
import { resolveRaw } from '../lib/query/resolve/derived.js';
import { contextOf, resolveSelect } from '../lib/query/resolve/select.js';
import {
  type ResolvedReturning,
  resolveChange,
  resolveConflict,
  resolveReturning,
} from '../lib/query/resolve/writes.js';
import type { InsertSpec, StatementSpec } from '../lib/query/spec.js';
import { type Runnable, readStatement } from '../lib/query/statement.js';
import { tableFrom } from '../lib/sql/nodes.js';
import type { Expr, InsertNode, StatementNode } from '../lib/sql/tree.js';
import { writeNode } from '../strategies/job.js';
import { isBeyond } from './planner/abilities.js';
import { prepare } from './prepared.js';

const SETTING = { hierarchies: EVERY_ENTITY };

function severalStatements(why: string): UnsupportedQueryError {
  return new UnsupportedQueryError(
    `${why}, so a session runs this as several statements. Use session.explain(), or listen to the cluster's statements.`,
  );
}

/** A shard without RETURNING gets the write alone, and a select beside it. */
const returnedBy = (returning: ResolvedReturning | undefined, can: boolean): Expr[] | undefined =>
  can ? returning?.select.columns.map(({ expr }) => expr) : undefined;

function insertNode(spec: InsertSpec, engine: Engine): InsertNode {
  const { mapper } = spec.target;
  if (spec.select) throw severalStatements('The rows of a select are placed one by one');
  if (mapper.resolve().parts.length > 1) throw severalStatements(`${mapper.name} has several tables`);
  if (!spec.rows?.length) throw new InvalidStatementError(`insert(${mapper.name}) has no rows. Call values().`);
  const rows = spec.rows.map((row) =>
    mapper.fields.map(
      (field) =>
        row[field.index] ??
        (row[field.index] === null ? null : field === mapper.discriminator ? mapper.identity : defaultOf(field)),
    ),
  );
  // Ids that the cluster would make are not known here.
  const given = mapper.fields.filter(
    ({ index, spec: { computed } }) => !computed && rows.some((row) => row[index] !== undefined),
  );
  const into = tableFrom(mapper.table);
  return {
    kind: 'insert',
    into,
    columns: given.map(({ column }) => column),
    rows: rows.map((row) => given.map(({ index }) => row[index] ?? null)),
    conflict: spec.conflict && resolveConflict(spec, spec.conflict, into, SETTING),
    returning: returnedBy(resolveReturning(spec, into, SETTING), engine.dialect.capabilities.returning.insert),
  };
}

function nodeOf(spec: StatementSpec, engine: Engine): StatementNode {
  const { capabilities } = engine.dialect;
  if (spec.kind === 'raw')
    return { kind: 'raw', fragment: resolveRaw(spec.fragment, contextOf(SETTING, [])), columns: [] };
  if (spec.kind === 'insert') return insertNode(spec, engine);
  if (spec.kind === 'select') {
    const { query } = resolveSelect(spec, SETTING);
    if (isBeyond(query, capabilities))
      throw severalStatements(`${engine.name} has no sound SQL for this full join, subquery or distinct aggregate`);
    return query;
  }
  const change = resolveChange(spec, SETTING);
  if (change.from.kind !== 'table') throw severalStatements(`${change.mapper.name} has several tables`);
  return writeNode(change, returnedBy(change.returning, capabilities.returning[change.kind]));
}

/** A statement as one shard of that engine would run it. Nothing is connected. */
export function toSql(statement: Runnable, engine: Engine): { sql: string; params: unknown[] } {
  if (!(engine instanceof Engine))
    throw new InvalidValueError('toSql() takes a statement and an engine, such as postgres(url).');
  const { sql, params } = prepare(engine.dialect, nodeOf(readStatement(statement, 'toSql()').spec, engine), '').sql;
  return { sql, params: [...params] };
}
