import { InvalidValueError, MultipleResultsError } from '../../errors.js';
import type { DatabaseSettings, Method } from './database.js';

export interface Request {
  readonly id: number;
  readonly handle: number;
  readonly settings: DatabaseSettings;
  readonly method: Method;
  readonly args: readonly unknown[];
}

/** A cloned SqliteError loses its message and its code, so errors cross threads as plain data. */
export interface SentError {
  readonly name: string;
  readonly message: string;
  readonly code: unknown;
}

export interface Reply {
  readonly id: number;
  readonly result?: unknown;
  readonly error?: SentError;
}

/** Workers are stopped by this message: terminating one inside a native call can abort the process. */
export const STOP = 'stop';

export function sendError(error: unknown): SentError {
  const { name, message, code } = error as Error & { code?: unknown };
  return { name, message, code };
}

export function receiveError({ name, message, code }: SentError): Error {
  const OurError = [InvalidValueError, MultipleResultsError].find((type) => type.name === name);
  return OurError ? new OurError(message) : Object.assign(new Error(message), { name, code });
}
