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
import { WRONG_CONFLICT } from './compiler.js';

interface ServerError extends Error {
  readonly errno?: number;
  readonly code?: string;
  readonly sqlState?: string;
  readonly fatal?: boolean;
}

const UNREACHABLE = [1040, 1044, 1045, 1049, 1053, 1152, 1927];
const DOES_NOT_FIT = [1264, 1265, 1292, 1366, 1406, 1690, 3819, 4025];
const TOO_LARGE = [1038, 1116, 1153, 1436, 1473];
const TOO_MANY_PREPARED = 1461;

function isConnectionLost(error: unknown): boolean {
  const { errno = 0, sqlState, fatal } = error as ServerError;
  return fatal === true || UNREACHABLE.includes(errno) || (sqlState === undefined && !(error instanceof TypeError));
}

/** The driver closes an old statement only after it has prepared a new one, so only ending a connection makes room. */
export const endsConnection = (error: unknown): boolean =>
  isConnectionLost(error) || (error as ServerError).errno === TOO_MANY_PREPARED;

/** mysql2 names errors from MySQL's table, which is wrong for MariaDB, so only numbers count. Many messages quote values. */
export function diagnoseMysql(error: unknown): Diagnosis {
  const { errno = 0, code, sqlState = '', message: text } = error as ServerError;
  if (isConnectionLost(error)) return { type: ShardUnavailableError, text: `it cannot be reached (${text || code})` };
  if (errno === 1062 || errno === 1586)
    return {
      type: UniqueViolationError,
      text: `a duplicate value for ${/key '[^']*'$/.exec(text)?.[0] ?? 'a unique key'}`,
    };
  if (errno === 1690 && text.includes(WRONG_CONFLICT))
    return { type: UniqueViolationError, text: 'the row collides with one that onConflict() may not update' };
  if ([1216, 1217, 1451, 1452].includes(errno)) return { type: ForeignKeyViolationError, text };
  if (errno === 1048 || errno === 1364) return { type: NotNullViolationError, text };
  if (errno === 1213 || errno === 1020 || errno === 1614) return LOST_RACE;
  if (errno === 1205) return LOCK_TIMEOUT;
  if (errno === 1317 || errno === 1969 || errno === 3024)
    return { type: TimeoutError, text: 'the server cancelled the statement' };
  if (errno === 1242) return SEVERAL_ROWS;
  if (DOES_NOT_FIT.includes(errno))
    return {
      type: InvalidValueError,
      text: `a value does not fit ${/column \S+(?= at row \d+$)/.exec(text)?.[0] ?? 'its type or column'} (error ${errno})`,
    };
  if (errno === TOO_MANY_PREPARED)
    return {
      type: LimitExceededError,
      text: "the server has too many prepared statements. Raise its max_prepared_stmt_count, or lower the driver's maxPreparedStatements",
    };
  if (TOO_LARGE.includes(errno)) return { type: LimitExceededError, text };
  return {
    type: DatabaseError,
    text: sqlState.startsWith('42') ? text : `the server refused the statement (error ${errno})`,
  };
}
