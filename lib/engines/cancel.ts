import { ignore } from '../support.js';
import { abortError, throwIfAborted } from './failures.js';

/** How long a server gets to act on a cancel before its connection is cut. */
const GRACE_MS = 1000;

export interface Interruptible {
  /** Asks the server to stop the running statement. */
  cancel(): Promise<void>;
  /** Cuts the connection, which makes the server roll back. */
  sever(): void;
}

/**
 * Runs a statement so that an abort stops it on the server. It settles only once the connection is quiet or cut, since
 * a cancel that is still on its way would hit the next statement.
 */
export function interruptible<T>(
  start: () => Promise<T>,
  signal: AbortSignal | undefined,
  target: Interruptible,
): Promise<T> {
  if (!signal) return start();
  throwIfAborted(signal);
  return new Promise((resolve, reject) => {
    const running = start();
    const onAbort = () => {
      const fail = () => {
        clearTimeout(timer);
        reject(abortError(signal));
      };
      const timer = setTimeout(() => {
        target.sever();
        fail();
      }, GRACE_MS);
      Promise.all([target.cancel().catch(ignore), running.catch(ignore)]).then(fail);
    };
    const settle =
      <V>(finish: (outcome: V) => void) =>
      (outcome: V) => {
        if (signal.aborted) return;
        signal.removeEventListener('abort', onAbort);
        finish(outcome);
      };
    signal.addEventListener('abort', onAbort, { once: true });
    running.then(settle(resolve), settle(reject));
  });
}
