import { InvalidValueError, TimeoutError } from '../errors.js';
import { checkOptions } from '../support.js';
import type { ExecuteOptions } from './backend.js';

export const QUERY_OPTIONS = ['shard', 'signal', 'timeoutMs', 'replica'];
export const EXECUTE_OPTIONS = [...QUERY_OPTIONS, 'synchronize'];

export function checkCallOptions(options: ExecuteOptions, known: readonly string[], subject: string): void {
  checkOptions(options, known, subject, InvalidValueError);
  const { shard, signal, timeoutMs, synchronize } = options;
  // A shard that is undefined by mistake must not turn into every shard.
  if ('shard' in options && typeof shard !== 'string')
    throw new InvalidValueError(`The option shard of ${subject} takes a shard's id. Leave it out to ask every shard.`);
  if (signal !== undefined && !(signal instanceof AbortSignal))
    throw new InvalidValueError(`The option signal of ${subject} takes an AbortSignal.`);
  if (timeoutMs !== undefined && !(typeof timeoutMs === 'number' && timeoutMs > 0 && timeoutMs < 2 ** 31)) {
    throw new InvalidValueError(`The option timeoutMs of ${subject} takes a number of milliseconds above 0.`);
  }
  if (options.replica !== undefined && typeof options.replica !== 'boolean')
    throw new InvalidValueError(`The option replica of ${subject} takes true or false.`);
  if (![undefined, 'auto', 'evaluate', 'fetch', false].includes(synchronize))
    throw new InvalidValueError(`The option synchronize of ${subject} takes 'auto', 'evaluate', 'fetch' or false.`);
}

/** A call's signal and timeout as one signal. `end` must be called when the call is over. */
export interface Deadline {
  readonly signal: AbortSignal | undefined;
  end(): void;
}

const NONE: Deadline = { signal: undefined, end() {} };

export function deadlineOf({ signal, timeoutMs }: ExecuteOptions, outer?: AbortSignal): Deadline {
  const given = [signal, outer].filter((source) => source !== undefined);
  if (timeoutMs === undefined && given.length <= 1) return given.length === 0 ? NONE : { ...NONE, signal: given[0] };
  const controller = new AbortController();
  const relay = () => controller.abort(given.find((source) => source.aborted)?.reason);
  const expire = () =>
    controller.abort(
      new TimeoutError(`The statement took more than its ${timeoutMs} ms. Narrow it, or raise timeoutMs.`),
    );
  const timer = timeoutMs === undefined ? undefined : setTimeout(expire, timeoutMs);
  for (const source of given) source.addEventListener('abort', relay);
  if (given.some((source) => source.aborted)) relay();
  return {
    signal: controller.signal,
    end() {
      clearTimeout(timer);
      for (const source of given) source.removeEventListener('abort', relay);
    },
  };
}
