import QuickLRU from 'quick-lru';
import type { CompiledSql } from '../../sql/compiler/statements.js';

/** A named statement stays on its connection for good, so there are only so many. */
const MAX_NAMES = 500;

/** Names for the statements that come more than once, so that the server parses and plans each only once. */
export class StatementNames {
  /** Off until the server is known to be no pooler, which would lose the names between transactions. */
  enabled = false;
  readonly #named = new Map<string, string>();
  readonly #seen = new QuickLRU<string, true>({ maxSize: MAX_NAMES });
  #count = 0;

  of({ sql, once, raw }: CompiledSql): string | undefined {
    if (!this.enabled || once || raw) return undefined;
    const known = this.#named.get(sql);
    if (known !== undefined || this.#named.size >= MAX_NAMES) return known;
    if (!this.#seen.delete(sql)) return void this.#seen.set(sql, true);
    const name = `shardwise_${++this.#count}`;
    this.#named.set(sql, name);
    return name;
  }

  /** After ALTER TABLE a prepared statement may no longer fit its result, and after DEALLOCATE it is gone. It then needs a new name. */
  noteFailure(error: unknown): void {
    const { code } = error as { code?: string };
    if (code === '0A000' || code === '26000') this.#named.clear();
  }
}
