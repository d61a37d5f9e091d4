import QuickLRU from 'quick-lru';
import type { Result, Session } from 'shardwise';

/**
 * Keeps the results of selects for the sessions that it is attached to, and forgets them all when one of those commits a
 * write. A write from anywhere else shows after `maxAgeMs` at the latest.
 */
export class ResultCache {
  readonly #results: QuickLRU<string, Result>;
  #commits = 0;

  constructor({ maxAgeMs = 60_000, maxSize = 1000 } = {}) {
    this.#results = new QuickLRU({ maxAge: maxAgeMs, maxSize });
  }

  /** Call it after adding any hook that filters rows, so that the key covers the filter. */
  attach(session: Session): Session {
    // A transaction must see its own writes, and no other session may.
    let hasWritten = false;
    session.on('beforeFlush', () => {
      hasWritten = true;
    });
    session.on('afterRollback', () => {
      hasWritten = false;
    });
    session.on('afterCommit', () => {
      if (hasWritten) this.clear();
      hasWritten = false;
    });

    session.onOrmExecute(async (state, next) => {
      hasWritten ||= state.kind !== 'select';
      if (hasWritten || state.isColumnLoad || state.isLocking || state.isStream) return next();
      // The key covers the statement, its values and the tenant.
      const known = this.#results.get(state.cacheKey);
      if (known) return known;
      const commits = this.#commits;
      const result = await (await next()).freeze();
      // Rows that were read while another session committed may already be old.
      if (commits === this.#commits) this.#results.set(state.cacheKey, result);
      return result;
    });
    return session;
  }

  clear(): void {
    this.#commits++;
    this.#results.clear();
  }
}
