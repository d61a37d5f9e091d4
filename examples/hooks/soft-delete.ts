import type { ExecuteHook, Session, StatementOption } from 'shardwise';

const seesDeleted = new WeakSet<Session>();

/** Lifts the filter for one session, as a page for restoring rows needs. */
export function includeDeleted(session: Session): Session {
  seesDeleted.add(session);
  return session;
}

/**
 * Hides rows from every select, join, load, bulk update and bulk delete. Give it one option for each entity:
 * `withLoaderCriteria(Note, (note) => note.c.deletedAt.isNull())`.
 */
export function softDelete(...areLive: StatementOption[]): ExecuteHook {
  return ({ session, statement }, next) =>
    seesDeleted.has(session) ? next() : next({ statement: statement.options(...areLive) });
}
