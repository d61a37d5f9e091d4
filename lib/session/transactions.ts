import { SessionStateError } from '../errors.js';
import { groupBy, ignore } from '../support.js';
import type { Events } from './events.js';
import type { Executor } from './executor.js';
import type { Frame } from './journal.js';
import { reloadColumns } from './loading/columns.js';
import { loadRelationship } from './loading/relationships.js';
import type { Session } from './session.js';
import type { Turns } from './turns.js';
import { undo } from './undo.js';

/** Ends a session's transactions and savepoints, in the database and in its objects. */
export class Transactions {
  /** Some of the session's writes are there for good. */
  hasCommitted = false;
  readonly #session: Session;
  readonly #executor: Executor;
  readonly #events: Events;
  readonly #turns: Turns;

  constructor(session: Session, executor: Executor, events: Events, turns: Turns) {
    this.#session = session;
    this.#executor = executor;
    this.#events = events;
    this.#turns = turns;
  }

  #checkMayEnd(subject: string): void {
    this.#executor.checkNotFlushing(subject);
    if (this.#executor.unit.journal.inSavepoint)
      throw new SessionStateError(
        `${subject} cannot be called inside a savepoint. Return from it to keep its work, or throw to undo it.`,
      );
  }

  async commit(): Promise<void> {
    const executor = this.#executor;
    const { unit } = executor;
    executor.checkUsable();
    this.#checkMayEnd('commit()');
    await this.#events.emit('beforeCommit', [[this.#session]]);
    await executor.flush(true);
    // A listener may have swallowed the error of a statement that failed.
    executor.checkUsable();
    await unit.backend.commit();
    this.hasCommitted ||= unit.journal.wrote;
    for (const state of unit.journal.end().states.keys())
      if (state.status === 'deleted' && state.tracker === unit) unit.release(state);
    unit.objects.markAllStale();
    // A change made while the commit ran belongs to the next transaction.
    for (const state of unit.dirty) unit.journal.record(state);
    for (const state of unit.pending) unit.journal.recordAdded(state);
    await this.#events.emit('afterCommit', [[this.#session]]);
  }

  async rollback(): Promise<void> {
    const { unit } = this.#executor;
    if (this.#executor.isClosed) return;
    this.#checkMayEnd('rollback()');
    await unit.backend.rollback();
    unit.detectMutations(true);
    await this.#undo(unit.journal.end());
    await this.#events.emit('afterRollback', [[this.#session]]);
  }

  async savepoint<T>(body: () => T | Promise<T>): Promise<T> {
    const executor = this.#executor;
    const { unit } = executor;
    const { backend, journal } = unit;
    executor.checkUsable();
    await executor.flush(true);
    await backend.beginSavepoint();
    journal.push();
    let value: T;
    try {
      value = await this.#turns.callOut(body);
      executor.checkUsable();
      await executor.flush(true);
    } catch (error) {
      // If the server has already ended the whole transaction, the session stays failed and the first error is the news.
      await backend.endSavepoint(false).catch(ignore);
      unit.detectMutations(true);
      if (journal.inSavepoint) await this.#undo(journal.pop(false));
      throw error;
    }
    journal.pop(true);
    await backend.endSavepoint(true);
    return value;
  }

  /** What was first read after a write holds that write's values, and only the database knows the earlier ones. */
  async #undo(frame: Frame): Promise<void> {
    const executor = this.#executor;
    const { unit } = executor;
    undo(unit, frame);
    if (unit.backend.failure) return;
    const states = [...frame.doubtfulStates].filter((state) => unit.has(state));
    const slots = [...frame.doubtfulSlots].filter((slot) => !slot.loaded);
    try {
      if (states.length > 0) await reloadColumns(executor, states, []);
      for (const [relationship, group] of groupBy(slots, (slot) => slot.relationship)) {
        await loadRelationship(
          executor,
          group.map((slot) => slot.owner).filter((owner) => unit.has(owner)),
          relationship,
        );
      }
    } catch {
      // The rollback itself has succeeded. What could not be read stays stale or unloaded, and is read when next asked for.
    }
    if (unit.journal.inSavepoint || unit.journal.wrote)
      for (const state of states) unit.journal.top.doubtfulStates.add(state);
    else if (states.length > 0 || slots.length > 0) await this.#endReads();
  }

  /** With an isolation level, those reads began a transaction, and the objects that they found gone are gone for good. */
  async #endReads(): Promise<void> {
    const { unit } = this.#executor;
    await unit.backend.rollback();
    for (const state of unit.journal.end().states.keys()) if (state.status === 'deleted') unit.release(state);
  }

  async close(): Promise<void> {
    const executor = this.#executor;
    const { unit } = executor;
    if (executor.isClosed) return;
    executor.isClosed = true;
    await unit.backend.close();
    // Changes that were never sent stay on the objects, which can take them to another session.
    if (unit.journal.wrote) unit.detectMutations(true);
    const frame = unit.journal.end();
    if (frame.wrote) undo(unit, frame);
    for (const state of frame.states.keys())
      if (state.status === 'deleted' && state.tracker === unit) unit.release(state);
    unit.releaseAll();
  }
}
