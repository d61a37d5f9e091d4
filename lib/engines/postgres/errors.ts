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
  readonly severity?: string;
}

/** Only the server's own errors have a severity. Any other comes from the socket. */
function isConnectionLost(error: unknown): boolean {
  const { code = '', severity } = error as ServerError;
  return severity === undefined || /^(57P0[1-5]|080|28|3D000|53300)/.test(code);
}

/** After a fatal error the socket closes, but not before the pool could lend it again. */
export const endsConnection = (error: unknown): boolean =>
  isConnectionLost(error) || (error as ServerError).severity === 'FATAL';

/** Messages about constraints and syntax hold names. Others may quote a value, so only their code is passed on. */
export function diagnosePostgres(error: unknown): Diagnosis {
  const { code = '', message: text } = error as ServerError;
  if (isConnectionLost(error)) return { type: ShardUnavailableError, text: `it cannot be reached (${text || code})` };
  if (code === '23505') return { type: UniqueViolationError, text };
  if (code === '23503' || code === '23001') return { type: ForeignKeyViolationError, text };
  if (code === '23502') return { type: NotNullViolationError, text };
  if (code === '23514') return { type: InvalidValueError, text };
  if (code === '40P01' || code === '40001') return LOST_RACE;
  if (code === '55P03') return LOCK_TIMEOUT;
  if (code === '57014') return { type: TimeoutError, text: 'the server cancelled the statement' };
  if (code === '21000') return SEVERAL_ROWS;
  if (code.startsWith('22'))
    return { type: InvalidValueError, text: `a value does not fit its type or column (SQLSTATE ${code})` };
  if (code.startsWith('54')) return { type: LimitExceededError, text };
  return {
    type: DatabaseError,
    text: /^(42|0A|25|2B|3F)/.test(code) ? text : `the server refused the statement (SQLSTATE ${code})`,
  };
}
