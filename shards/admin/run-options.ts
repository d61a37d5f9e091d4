import { InvalidValueError } from '../../lib/errors.js';

/** The options that all long work takes. */
export function checkRunOptions(
  { onProgress, signal, dryRun = false }: { onProgress?: unknown; signal?: unknown; dryRun?: unknown },
  subject: string,
): void {
  if (
    (onProgress === undefined || typeof onProgress === 'function') &&
    typeof dryRun === 'boolean' &&
    (signal === undefined || signal instanceof AbortSignal)
  )
    return;
  throw new InvalidValueError(
    `${subject} takes a function for onProgress, an AbortSignal for signal, and true or false for dryRun.`,
  );
}
