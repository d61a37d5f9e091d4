import {
  DatabaseError,
  DeadlockError,
  type ErrorClass,
  ForeignKeyViolationError,
  InvalidValueError,
  MultipleResultsError,
  NotNullViolationError,
  ShardUnavailableError,
  ShardwiseError,
  TimeoutError,
  UniqueViolationError,
} from '../errors.js';
import type { Diagnosis, Driver } from './engine.js';

const REMEDIES = new Map<ErrorClass, string>([
  [UniqueViolationError, 'Use another value, or insert with onConflict().'],
  [
    ForeignKeyViolationError,
    'Write the row that is referred to first, on the same shard, or delete the rows that refer to this one.',
  ],
  [NotNullViolationError, 'Give the field a value, or declare it nullable().'],
  [InvalidValueError, 'Use a value that fits the column, or a wider column.'],
  [MultipleResultsError, 'Narrow the subquery, or give it limit(1).'],
  [DeadlockError, 'Run the transaction again; cluster.transaction() does so by itself.'],
  [TimeoutError, 'Try again, keep transactions shorter, or raise lockTimeoutMs.'],
  [ShardUnavailableError, 'Check that the database is running and that its address and credentials are right.'],
  [DatabaseError, "The driver's error is in cause."],
]);

const transients = new WeakSet<object>();

export function markTransient<E extends Error>(error: E): E {
  transients.add(error);
  return error;
}

/** Whether running the whole transaction again may succeed. */
export function isTransient(error: unknown): boolean {
  return error instanceof DeadlockError || transients.has(error as object);
}

/** A failure of our own below the shard's level, which still needs the shard's id. */
export class Fault extends Error {
  readonly diagnosis: Diagnosis;

  constructor(diagnosis: Diagnosis, cause?: unknown) {
    super(diagnosis.text, cause === undefined ? undefined : { cause });
    this.diagnosis = diagnosis;
  }
}

export function portableError(error: unknown, driver: Driver, shard: string): ShardwiseError {
  if (error instanceof ShardwiseError) return error;
  const { type, text, remedy, lockWait } = error instanceof Fault ? error.diagnosis : driver.diagnose(error);
  const cause = error instanceof Fault ? error.cause : error;
  const advice = remedy ?? REMEDIES.get(type) ?? '';
  const portable = new type(`Shard '${shard}': ${text.replace(/\.$/, '')}. ${advice}`.trim(), { shard, cause });
  return lockWait ? markTransient(portable) : portable;
}

export function abortError(signal: AbortSignal, shard?: string): ShardwiseError {
  if (signal.reason instanceof ShardwiseError) return signal.reason;
  return new TimeoutError('The statement was cancelled through its signal.', { shard, cause: signal.reason });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}

export const CONNECTION_LOST: Diagnosis = { type: ShardUnavailableError, text: 'its connection was lost' };
export const SEVERAL_ROWS: Diagnosis = { type: MultipleResultsError, text: 'a scalar subquery gave more than one row' };
export const LOST_RACE: Diagnosis = {
  type: DeadlockError,
  text: 'the transaction met a deadlock, or could not be serialized',
};
export const LOCK_TIMEOUT: Diagnosis = {
  type: TimeoutError,
  text: 'the wait for a lock ran out of time',
  lockWait: true,
};
