import type { ErrorClass } from '../errors.js';
import type { SchemaDialect } from '../schema/ddl.js';
import type { CompiledSql, Compiler } from '../sql/compiler/statements.js';
import type { Table } from '../sql/table.js';
import type { Row } from '../values/types.js';

/** What an engine can do. Code outside the engines' folders asks these, and never for an engine's name. */
export interface Capabilities {
  readonly returning: { readonly insert: boolean; readonly update: boolean; readonly delete: boolean };
  /** A write can return only the rows that have given keys, and still count them all. */
  readonly filteredReturning: boolean;
  /** A statement costs no round trip. */
  readonly inProcess: boolean;
  /** Every right side of an UPDATE sees the old row. */
  readonly simultaneousAssignment: boolean;
  /** A write's subqueries may read the table that it writes, and see it as it was before. */
  readonly selfReadingWrites: boolean;
  /** An upsert says how many rows it inserted or updated, and returns no others. */
  readonly exactUpsert: boolean;
  readonly fullJoin: 'any' | 'equality' | 'none';
  /** Every subquery runs, and runs right. Otherwise one that must stand in FROM cannot refer to the selects around it. */
  readonly anySubquery: boolean;
  /** A transaction locks the whole shard for writing. */
  readonly singleWriter: boolean;
  /** Whether a transaction can be prepared, and when it must be given its name for that. */
  readonly twoPhase: 'none' | 'namedAtPrepare' | 'namedAtBegin';
  readonly maxParameters: number;
  /** The most rows in one INSERT. */
  readonly maxInsertRows: number;
}

/** Sets aside values of a table's own counter. `read` turns the rows of `sql` into them. */
export interface SerialReservation {
  readonly sql: CompiledSql;
  read(rows: readonly Row[]): unknown[];
}

/** How to find the transactions that are prepared on a server. */
export interface PreparedBranches {
  readonly sql: CompiledSql;
  /** The position of the name in each row. */
  readonly column: number;
  /** Whether a driver's error says that another connection has the branch just now. */
  isHeld(error: unknown): boolean;
}

export interface Dialect {
  readonly capabilities: Capabilities;
  readonly schema: SchemaDialect;
  compiler(shard: string, packLists: boolean): Compiler;
  /** Absent for an engine that can never prepare. */
  readonly preparedBranches?: PreparedBranches;
  /** Without it, rows that need the counter are inserted one at a time. */
  reserveSerials?(table: Table, count: number): SerialReservation;
  /** Moves a table's counter past a value, where inserting that value does not. */
  advanceSerial?(table: Table, past: unknown): CompiledSql;
}

/** A transaction's isolation level. */
export type Isolation = 'read committed' | 'repeatable read' | 'serializable';

export type Control =
  | {
      readonly kind: 'begin';
      readonly isolation: Isolation | undefined;
      readonly write: boolean;
      readonly branch?: string | undefined;
    }
  | { readonly kind: 'commit' | 'rollback' }
  | { readonly kind: 'savepoint' | 'release' | 'rollbackTo'; readonly name: string }
  | { readonly kind: 'prepare' | 'commitPrepared' | 'rollbackPrepared'; readonly name: string };

export function controlSql(command: Control): string {
  switch (command.kind) {
    case 'savepoint':
      return `SAVEPOINT ${command.name}`;
    case 'release':
      return `RELEASE SAVEPOINT ${command.name}`;
    case 'rollbackTo':
      return `ROLLBACK TO SAVEPOINT ${command.name}`;
    case 'prepare':
      return `PREPARE TRANSACTION '${command.name}'`;
    case 'commitPrepared':
      return `COMMIT PREPARED '${command.name}'`;
    case 'rollbackPrepared':
      return `ROLLBACK PREPARED '${command.name}'`;
    default:
      return command.kind.toUpperCase();
  }
}

export interface RawResult {
  readonly rows: Row[];
  /** Rows matched by a write, or returned by a read. */
  readonly rowCount: number;
  /** The names of the columns. Only raw SQL needs them. */
  readonly names?: readonly string[];
  readonly insertId?: unknown;
}

export interface RunOptions {
  readonly signal?: AbortSignal | undefined;
  /** Who is waiting: the same object for all of a session's connections, so that deadlocks among them are seen. */
  readonly owner?: object;
  /** Other shards are being asked at the same time. */
  readonly parallel?: boolean;
  /** Fail with a TimeoutError rather than wait for a connection or a write lock. */
  readonly noWait?: boolean;
  /** The result may hold whole numbers past the safe range. */
  readonly bigIntegers?: boolean;
  /** One of the cluster's own short reads, which must never wait for a connection that a session or a stream holds. */
  readonly apart?: boolean;
}

export interface Cursor {
  /** The next rows; none at the end. */
  read(): Promise<Row[]>;
  close(): Promise<void>;
}

/** One connection, held until `release`. It is given one call at a time. */
export interface Connection {
  control(command: Control, options: RunOptions): Promise<void>;
  /** Commits in the same round trip as a guard of the dialect's, if that holds. Otherwise the transaction goes on. */
  commitIf?(guard: string): Promise<boolean>;
  /** Makes a transaction that began for reading ready to write. */
  prepareWrite?(options: RunOptions): Promise<void>;
  query(sql: CompiledSql, options: RunOptions): Promise<RawResult>;
  cursor(sql: CompiledSql, options: RunOptions): Promise<Cursor>;
  /** Nothing else can run on the connection while a cursor is open. */
  readonly cursorBlocks: boolean;
  /** A connection whose state is not known is closed, and not used again. */
  release(reusable: boolean): void;
}

/** How a driver's error reads in portable terms. `text` holds no values. */
export interface Diagnosis {
  readonly type: ErrorClass;
  readonly text: string;
  /** What to do, where the usual advice for `type` would mislead. */
  readonly remedy?: string;
  /** It came from waiting for a lock, which is how a deadlock across shards ends. */
  readonly lockWait?: boolean;
}

/** The connections that a shard's statements and transactions share. On SQLite it is the one write lock. */
export interface PoolUsage {
  readonly size: number;
  readonly inUse: number;
  readonly waiting: number;
}

export interface Driver {
  /** Shards with the same group can be reached over one connection. */
  readonly group: object;
  /** The dialect of the server that answers, which may differ from the one assumed. */
  detectDialect(): Promise<Dialect>;
  /** A read outside any transaction. */
  query(sql: CompiledSql, options: RunOptions): Promise<RawResult>;
  /** A stream's connection does not count against the pool that statements use. */
  connect(purpose: 'transaction' | 'stream', options: RunOptions): Promise<Connection>;
  diagnose(error: unknown): Diagnosis;
  usage(): PoolUsage;
  close(): Promise<void>;
}

declare const brand: unique symbol;

/** One shard's database, as `sqlite()`, `postgres()`, `mysql()` or `mssql()` describes it. It opens nothing by itself. */
export abstract class Engine {
  declare readonly [brand]: true;
  /** The engine's name, which is also its key in per-engine SQL. */
  abstract readonly name: string;
  /** @internal The dialect assumed until a server has answered. */
  abstract readonly dialect: Dialect;
  /** @internal `shared` is one map for all the shards of a cluster, where they find common pools. */
  abstract open(shared: Map<string, unknown>): Driver;
  /** @internal */
  replicas: readonly Engine[] = [];
}

/** Options that every engine takes. */
export interface EngineOptions {
  /** `false` makes the shard behave as an engine without RETURNING. */
  readonly returning?: boolean;
  /** How long a statement waits for a lock or for a free connection. The default is 5000. */
  readonly lockTimeoutMs?: number;
}

/** Options of the engines that are servers. */
export interface ServerOptions extends EngineOptions {
  /** The addresses of read replicas, in the form that the primary's has. A read asks for one with `replica: true`. */
  readonly replicas?: readonly (string | object | undefined)[];
}

export const DEFAULT_LOCK_TIMEOUT_MS = 5000;
export const CURSOR_BATCH_ROWS = 1000;
