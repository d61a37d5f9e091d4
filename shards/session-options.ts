import type { Isolation } from '../lib/engines/engine.js';
import { InvalidValueError } from '../lib/errors.js';
import type { Fragment } from '../lib/sql/fragment.js';
import type { Kind } from '../lib/sql/operands.js';
import { checkOptions } from '../lib/support.js';
import { normalizeKey } from './choosers/keys.js';

/** What `onBegin` is given. */
export interface BeginContext {
  readonly shard: string;
  /** The engine's name: `'sqlite'`, `'postgres'`, `'mysql'` or `'mssql'`. */
  readonly engine: string;
  /** Undefined in a session without a tenant. */
  readonly tenant: unknown;
  /** Runs raw SQL on the transaction's own connection, and gives its rows. */
  execute(statement: Fragment<unknown, Kind>): Promise<Record<string, unknown>[]>;
}

/** A shard-key value. */
export type ShardKey = string | number | bigint | boolean | Date | Uint8Array;

/** Options of `cluster.session`. */
export interface SessionOptions {
  /** Keeps the session to the rows with this shard key. `undefined` and `null` are errors, never an unscoped session. */
  readonly tenant?: ShardKey;
  /** Flushes before each statement. The default is true. */
  readonly autoflush?: boolean;
  /** With it, reads begin a transaction too. */
  readonly isolation?: Isolation;
  /** Runs on each shard before the transaction's first statement there. With it, reads begin a transaction too. */
  readonly onBegin?: (context: BeginContext) => unknown;
  /** Lets a tenant's session run whole raw statements, which nothing keeps to the tenant. */
  readonly allowRawSql?: boolean;
  /** Lets a tenant's session write replicated and home entities. */
  readonly allowSharedWrites?: boolean;
}

/** Options of `cluster.transaction` and `cluster.run`. */
export interface TransactionOptions extends SessionOptions {
  /** How often the work is run again after a deadlock or a serialization failure. The default is 3. */
  readonly retries?: number;
}

const KNOWN = ['tenant', 'autoflush', 'isolation', 'onBegin', 'allowRawSql', 'allowSharedWrites'];
const LEVELS: readonly unknown[] = ['read committed', 'repeatable read', 'serializable'];

export function checkSessionOptions(options: SessionOptions, subject: string, more: readonly string[] = []): void {
  checkOptions(options, more.length > 0 ? [...KNOWN, ...more] : KNOWN, subject, InvalidValueError);
  const { tenant, isolation, onBegin } = options;
  if ('tenant' in options) {
    if (tenant === undefined || tenant === null)
      throw new InvalidValueError(
        `The option tenant of ${subject} is ${tenant}. Give a tenant, or leave the option out for a session that sees every tenant.`,
      );
    normalizeKey(tenant);
  }
  if (isolation !== undefined && !LEVELS.includes(isolation))
    throw new InvalidValueError(`The option isolation of ${subject} takes '${LEVELS.join("', '")}'.`);
  if (onBegin !== undefined && typeof onBegin !== 'function')
    throw new InvalidValueError(`The option onBegin of ${subject} takes a function.`);
  for (const flag of ['autoflush', 'allowRawSql', 'allowSharedWrites'] as const) {
    if (options[flag] !== undefined && typeof options[flag] !== 'boolean')
      throw new InvalidValueError(`The option ${flag} of ${subject} takes true or false.`);
  }
}
