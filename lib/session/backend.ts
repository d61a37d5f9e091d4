import type { Dialect, RawResult } from '../engines/engine.js';
import type { Catalog } from '../mapping/catalog.js';
import type { Mapper } from '../mapping/mapper.js';
import type { ObjectState } from '../objects/state.js';
import type { Setting } from '../query/resolve/select.js';
import type { Statement } from '../query/statement.js';
import type { Tenant } from '../query/tenancy.js';
import type { CompiledSql } from '../sql/compiler/statements.js';
import type { StatementNode } from '../sql/tree.js';
import type { Row } from '../values/types.js';
import type { Effects } from './effects.js';
import type { Explanation } from './explanation.js';
import type { IdentityMap } from './identity-map.js';
import type { Result } from './result.js';

/** How a bulk write keeps loaded objects right. `false` leaves them as they are, and stale. */
export type Synchronize = 'auto' | 'evaluate' | 'fetch' | false;

/** Options of every statement. */
export interface QueryOptions {
  /** Reads and writes sharded entities on this shard only. */
  readonly shard?: string;
  /** Cancels the call. */
  readonly signal?: AbortSignal;
  /** Cancels the call with a `TimeoutError` after so many milliseconds. */
  readonly timeoutMs?: number;
  /** Lets a replica answer a read, unless the session has written or is in a transaction. */
  readonly replica?: boolean;
}

/** Options of `session.execute`. */
export interface ExecuteOptions extends QueryOptions {
  /** The default is `'auto'`. */
  readonly synchronize?: Synchronize;
}

/** One statement on its way through the hooks. */
export interface Request {
  readonly statement: Statement;
  readonly options: ExecuteOptions;
  readonly purpose: NonNullable<Setting['purpose']>;
  /** Raw SQL in it may write. */
  readonly mayWrite: boolean;
  /** The user's signal and timeout as one. */
  readonly signal: AbortSignal | undefined;
  /** The shards that can hold the rows, where the session knows better than the statement shows. */
  readonly candidates?: readonly string[] | undefined;
  /** Hooks will see its result. */
  readonly isHooked?: boolean;
  /** Where a write records what it did to loaded objects. */
  readonly effects: Effects;
}

/** One shard, inside the session's transaction. Rows come back as JavaScript values. */
export interface ShardLink {
  readonly id: string;
  readonly dialect: Dialect;
  /** `kind` is for statement events, where the statement's own would mislead. */
  run(statement: StatementNode, kind?: 'internal'): Promise<RawResult>;
  runInternal(sql: CompiledSql): Promise<RawResult>;
}

/** The rows that a flush or an insert is about to write. */
export interface PendingWrites {
  readonly inserts: readonly ObjectState[];
  readonly updates: readonly ObjectState[];
  readonly deletes: readonly ObjectState[];
}

/** The shards that hold an object's row, ready to write. There are several for a replicated entity, the home shard first. */
export type LinksFor = (state: ObjectState) => readonly ShardLink[];

/** Where a session's rows are. The session itself knows nothing of how they are spread. */
export interface Backend {
  readonly catalog: Catalog;
  readonly tenant: Tenant | undefined;
  /** Stands for the cluster. */
  readonly identity: object;
  /** The token of objects that are not sharded. It is known once a statement has run. */
  readonly homeToken: string;
  /** All of this session's rows are on one shard, so a key names one row. */
  readonly hasOneShard: boolean;
  readonly concurrency: number;
  readonly objects: IdentityMap;
  /** Counts the moves of rows that the objects' tokens have been brought up to. */
  readonly placement: number;
  /** Counts those that this process has heard of. */
  readonly latestPlacement: number;
  /** Why nothing can be committed until a rollback. */
  readonly failure: unknown;
  /** Counts the writes sent since the session began. */
  readonly writeCount: number;

  checkOpen(): void;
  fail(error: unknown): void;
  /** The last hook of the chain. */
  execute(request: Request): Promise<Result>;
  explain(request: Request): Promise<Explanation>;
  /** The shards to ask for a primary key, when the chooser has a view on that. */
  candidatesFor?: ((mapper: Mapper, key: Row) => Promise<readonly string[] | undefined>) | undefined;
  /** Gives the objects whose rows have moved their new tokens. */
  followMoves(signal: AbortSignal | undefined): Promise<void> | undefined;
  /** The shard that has an outside object's row, or that a new one would go to if its own values say. */
  shardOf(state: ObjectState): Promise<string | undefined>;
  /** Whether, in a tenant's session, this primary key is taken by another tenant on the same shard. */
  isOtherTenants(mapper: Mapper, key: Row): Promise<boolean>;
  /** Checks the writes, gives new rows their shards and ids, and begins the transactions. */
  place(writes: PendingWrites, signal: AbortSignal | undefined): Promise<LinksFor>;

  commit(): Promise<void>;
  rollback(): Promise<void>;
  /** Rolls back, and ends the streams that were left open. */
  close(): Promise<void>;
  beginSavepoint(): Promise<void>;
  endSavepoint(keep: boolean): Promise<void>;
}
