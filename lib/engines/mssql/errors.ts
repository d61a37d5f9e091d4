import {
  DatabaseError,
  ForeignKeyViolationError,
  InvalidValueError,
  LimitExceededError,
  NotNullViolationError,
  ShardUnavailableError,
  TimeoutError,
  UniqueViolationError,
} from '../../errors.js';
import type { Diagnosis } from '../engine.js';
import { LOCK_TIMEOUT, LOST_RACE, SEVERAL_ROWS } from '../failures.js';

interface ServerError extends Error {
  readonly code?: string;
  /** A number only when the server sent the error. */
  readonly number?: number | string;
  readonly class?: number;
  readonly precedingErrors?: readonly ServerError[];
}

const DOES_NOT_FIT = [220, 232, 241, 242, 245, 248, 1946, 2628, 8114, 8115, 8152];
const TOO_LARGE = [125, 191, 511, 8003, 8618, 8623, 8631, 8632, 10738];
/** Azure's numbers for a database that is moving or paused. */
const UNAVAILABLE = [40197, 40501, 40613];
/** Their messages name only parts of the statement or the schema. */
const QUOTES_NO_VALUE = [102, 156, 207, 208, 229, 262, 1785, 1919, 2714, 4104, 8120, 50000];
/** From this severity on, the server closes the connection. */
const FATAL = 20;

export function isConnectionLost(error: unknown): boolean {
  const { code, number, class: severity = 0 } = error as ServerError;
  if (typeof number === 'number') return severity >= FATAL || UNAVAILABLE.includes(number);
  return (
    !['ECANCEL', 'ETIMEOUT', 'EPARAM', 'EARGS'].includes(code ?? '') || (error as Error).name === 'ConnectionError'
  );
}

export function diagnoseMssql(thrown: unknown): Diagnosis {
  const last = thrown as ServerError;
  if (isConnectionLost(last))
    return { type: ShardUnavailableError, text: `it cannot be reached (${last.message || last.code})` };
  // The driver throws the last error of a batch, and the first is the cause.
  const { number, code, message: text } = last.precedingErrors?.[0] ?? last;
  if (code === 'ECANCEL' || code === 'ETIMEOUT') return { type: TimeoutError, text: 'the statement was cancelled' };
  if (typeof number !== 'number') return { type: DatabaseError, text: `the driver refused the statement (${code})` };
  if (number === 2627 || number === 2601)
    return {
      type: UniqueViolationError,
      text: `a duplicate value for ${/(constraint|index) '[^']*'/.exec(text)?.[0] ?? 'a unique key'}`,
    };
  if (number === 547)
    return { type: text.includes('CHECK constraint') ? InvalidValueError : ForeignKeyViolationError, text };
  if (number === 515) return { type: NotNullViolationError, text };
  if (number === 1205 || number === 3960) return LOST_RACE;
  if (number === 1222) return LOCK_TIMEOUT;
  if (number === 512) return SEVERAL_ROWS;
  if (DOES_NOT_FIT.includes(number))
    return { type: InvalidValueError, text: `a value does not fit its type or column (error ${number})` };
  if (TOO_LARGE.includes(number)) return { type: LimitExceededError, text };
  return {
    type: DatabaseError,
    text: QUOTES_NO_VALUE.includes(number) ? text : `the server refused the statement (error ${number})`,
  };
}
