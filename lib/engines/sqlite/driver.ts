import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { MappingError } from '../../errors.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { getOrCreate } from '../../support.js';
import type { Connection, Diagnosis, Dialect, Driver, PoolUsage, RawResult, RunOptions } from '../engine.js';
import { Gate } from '../gate.js';
import { loadDriver } from '../options.js';
import { type ConnectionHome, closeHandle, SqliteConnection } from './connection.js';
import { type DatabaseSettings, type Handle, inlineHandle } from './database.js';
import { diagnoseSqlite } from './errors.js';
import { canStartThreads, type Thread, threads } from './threads.js';
import { whenFree } from './waiting.js';

export interface SqliteSettings extends DatabaseSettings {
  readonly workers: boolean | 'auto';
  readonly lockTimeoutMs: number;
}

const MAX_IDLE_CONNECTIONS = 4;

/** One queue for each file in the process, so that two clusters over it take turns too. */
const writerQueues = new Map<string, { gate: Gate; users: number }>();

export class SqliteDriver implements Driver, ConnectionHome {
  readonly group = this;
  readonly diagnose = (error: unknown): Diagnosis => diagnoseSqlite(error, this.#settings.path);
  readonly lockTimeoutMs: number;
  readonly #settings: DatabaseSettings;
  readonly #workers: boolean | 'auto';
  readonly #dialect: Dialect;
  readonly #queue: { gate: Gate; users: number };
  readonly #scratchFolder: string | undefined;
  readonly #idle: Handle[] = [];
  readonly #all = new Map<Handle, Thread | undefined>();
  /** Reads outside a transaction finish within one call, so each thread needs only one connection for them. */
  readonly #readers = new Map<Thread | undefined, Handle>();

  constructor({ path, synchronous, workers, lockTimeoutMs }: SqliteSettings, dialect: Dialect) {
    loadDriver('better-sqlite3');
    const hasThreads = workers !== false && canStartThreads();
    if (workers === true && !hasThreads)
      throw new MappingError(
        'The option workers of sqlite() needs a file of this package that a bundle leaves behind. Mark shardwise as external in the bundler, or leave the option out.',
      );
    // A database in memory belongs to one connection, and sessions need one each.
    if (path === ':memory:') this.#scratchFolder = mkdtempSync(join(tmpdir(), 'shardwise-'));
    this.#settings = this.#scratchFolder
      ? { path: join(this.#scratchFolder, 'memory.db'), synchronous: 'normal' }
      : { path: resolve(path), synchronous };
    this.#workers = hasThreads && workers;
    this.#dialect = dialect;
    this.lockTimeoutMs = lockTimeoutMs;
    this.#queue = getOrCreate(writerQueues, this.#settings.path, () => ({ gate: new Gate(1, 'write lock'), users: 0 }));
    this.#queue.users++;
    threads.retain();
  }

  get writers(): Gate {
    return this.#queue.gate;
  }

  usage(): PoolUsage {
    return this.writers.usage;
  }

  async detectDialect(): Promise<Dialect> {
    return this.#dialect;
  }

  #thread({ parallel }: RunOptions): Thread | undefined {
    return this.#workers === true || (this.#workers === 'auto' && parallel) ? threads.pick() : undefined;
  }

  #open(thread: Thread | undefined): Handle {
    const handle = thread ? thread.open(this.#settings) : inlineHandle(this.#settings);
    this.#all.set(handle, thread);
    return handle;
  }

  query(sql: CompiledSql, options: RunOptions): Promise<RawResult> {
    const thread = this.#thread(options);
    const reader = getOrCreate(this.#readers, thread, () => this.#open(thread));
    return whenFree(() => reader.call('query', sql, options.bigIntegers === true, true), options, this.lockTimeoutMs);
  }

  async connect(purpose: 'transaction' | 'stream', options: RunOptions): Promise<Connection> {
    const thread = this.#thread(purpose === 'stream' ? options : {});
    const at = this.#idle.findLastIndex((handle) => this.#all.get(handle) === thread);
    return new SqliteConnection(at < 0 ? this.#open(thread) : this.#idle.splice(at, 1)[0], this);
  }

  takeBack(handle: Handle, reusable: boolean): void {
    if (reusable && this.#all.has(handle) && this.#idle.length < MAX_IDLE_CONNECTIONS) this.#idle.push(handle);
    else if (this.#all.delete(handle)) void closeHandle(handle);
  }

  async close(): Promise<void> {
    const handles = [...this.#all.keys()];
    this.#all.clear();
    // One at a time, so that the last one finds itself alone and folds the WAL into the file.
    for (const handle of handles) await closeHandle(handle);
    threads.release();
    if (--this.#queue.users === 0) writerQueues.delete(this.#settings.path);
    if (this.#scratchFolder) rmSync(this.#scratchFolder, { recursive: true, force: true });
  }
}
