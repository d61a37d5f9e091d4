import { setTimeout } from 'node:timers/promises';
import type { RunOptions } from '../engine.js';
import { abortError, throwIfAborted } from '../failures.js';
import { isBusy } from './errors.js';

/** SQLite cannot be interrupted, so an abort only stops the waiting. A write is in a transaction that then rolls back. */
export function untilAborted<T>(work: T | Promise<T>, signal: AbortSignal | undefined): T | Promise<T> {
  if (!signal || !(work instanceof Promise)) return work;
  return new Promise((resolve, reject) => {
    const onAbort = () => reject(abortError(signal));
    signal.addEventListener('abort', onAbort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort));
  });
}

/** Tries again while another process holds the lock, without blocking the thread. */
export async function whenFree<T>(
  attempt: () => T | Promise<T>,
  { signal, noWait }: RunOptions,
  timeoutMs: number,
): Promise<T> {
  let deadline: number | undefined;
  for (let pause = 1; ; pause = Math.min(pause * 2, 16)) {
    throwIfAborted(signal);
    try {
      return await untilAborted(attempt(), signal);
    } catch (error) {
      deadline ??= performance.now() + timeoutMs;
      if (!isBusy(error) || noWait || performance.now() >= deadline) throw error;
    }
    await setTimeout(pause * (0.5 + Math.random()));
  }
}
