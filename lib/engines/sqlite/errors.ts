import { dirname } from 'node:path';
import {
  DatabaseError,
  ForeignKeyViolationError,
  InvalidValueError,
  LimitExceededError,
  NotNullViolationError,
  ShardUnavailableError,
  UniqueViolationError,
} from '../../errors.js';
import type { Diagnosis } from '../engine.js';
import { LOCK_TIMEOUT, LOST_RACE } from '../failures.js';

const codeOf = (error: unknown): string => String((error as { code?: unknown } | null)?.code);

/** Another connection holds a lock, and waiting may help. */
export function isBusy(error: unknown): boolean {
  return codeOf(error).startsWith('SQLITE_BUSY') && codeOf(error) !== 'SQLITE_BUSY_SNAPSHOT';
}

/** SQLite's messages name tables and columns, and never values. */
export function diagnoseSqlite(error: unknown, path: string): Diagnosis {
  const code = codeOf(error);
  const text = (error as Error).message;
  if (isBusy(error)) return LOCK_TIMEOUT;
  if (code === 'SQLITE_BUSY_SNAPSHOT') return LOST_RACE;
  if (code === 'SQLITE_CONSTRAINT_UNIQUE' || code === 'SQLITE_CONSTRAINT_PRIMARYKEY')
    return { type: UniqueViolationError, text };
  if (code.startsWith('SQLITE_CONSTRAINT') && text.startsWith('FOREIGN KEY'))
    return { type: ForeignKeyViolationError, text };
  if (code === 'SQLITE_CONSTRAINT_NOTNULL') return { type: NotNullViolationError, text };
  if (code === 'SQLITE_CONSTRAINT_CHECK' || code === 'SQLITE_MISMATCH' || text === 'integer overflow')
    return { type: InvalidValueError, text };
  if (text.startsWith('Cannot open database'))
    return { type: ShardUnavailableError, text, remedy: `Create the folder ${dirname(path)}, or mend the path.` };
  if (/^SQLITE_(CANTOPEN|IOERR|NOTADB|CORRUPT)/.test(code))
    return {
      type: ShardUnavailableError,
      text,
      remedy: `Check that ${path} is a sound SQLite file that this process may read and write.`,
    };
  return {
    type: /too large|too many|too complex|stack overflow|Recursion limit/.test(text)
      ? LimitExceededError
      : DatabaseError,
    text,
  };
}
