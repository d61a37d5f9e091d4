import type BetterSqlite from 'better-sqlite3';
import QuickLRU from 'quick-lru';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import type { Row } from '../../values/types.js';
import { CURSOR_BATCH_ROWS, type RawResult } from '../engine.js';
import { loadDriver } from '../options.js';
import { registerFunctions } from './functions.js';

export interface DatabaseSettings {
  readonly path: string;
  readonly synchronous: 'full' | 'normal';
}

interface Prepared {
  readonly statement: BetterSqlite.Statement<unknown[], Row>;
  bigIntegers: boolean;
}

/** One synchronous connection, on whichever thread made it. It opens on first use. */
export class SqliteDatabase {
  readonly #settings: DatabaseSettings;
  readonly #statements = new QuickLRU<string, Prepared>({ maxSize: 200 });
  #database: BetterSqlite.Database | undefined;
  #cursor: IterableIterator<Row> | undefined;

  constructor(settings: DatabaseSettings) {
    this.#settings = settings;
  }

  #open(): BetterSqlite.Database {
    // A busy wait would block the thread on which the lock's holder may be running, so the driver waits instead.
    const database = new (loadDriver<typeof BetterSqlite>('better-sqlite3'))(this.#settings.path, { timeout: 0 });
    try {
      database.pragma('journal_mode = WAL');
      database.exec(
        `PRAGMA synchronous = ${this.#settings.synchronous}; PRAGMA foreign_keys = ON; PRAGMA case_sensitive_like = ON`,
      );
      registerFunctions(database);
    } catch (error) {
      database.close();
      throw error;
    }
    return database;
  }

  #prepare({ sql, once }: CompiledSql, bigIntegers: boolean): Prepared['statement'] {
    this.#database ??= this.#open();
    let prepared = this.#statements.get(sql);
    if (!prepared) {
      const statement = this.#database.prepare<unknown[], Row>(sql);
      prepared = { statement: statement.reader ? statement.raw(true) : statement, bigIntegers: false };
      if (!once) this.#statements.set(sql, prepared);
    }
    if (prepared.bigIntegers !== bigIntegers) {
      prepared.statement.safeIntegers(bigIntegers);
      prepared.bigIntegers = bigIntegers;
    }
    return prepared.statement;
  }

  query(sql: CompiledSql, bigIntegers: boolean, readOnly: boolean): RawResult {
    const statement = this.#prepare(sql, bigIntegers);
    const isRawRead = readOnly && sql.raw;
    if (isRawRead && !statement.readonly)
      throw new TypeError('This raw SQL writes, so it must go through session.execute()');
    if (isRawRead && !statement.reader) return this.#runAsRead(statement, sql);
    if (!statement.reader) return { rows: [], rowCount: statement.run(sql.params).changes };
    const rows = statement.all(sql.params);
    return {
      rows,
      rowCount: rows.length,
      names: sql.raw ? statement.columns().map((column) => column.name) : undefined,
    };
  }

  /** SQLite calls BEGIN and SAVEPOINT read-only, but whoever used the connection next would read an old snapshot. */
  #runAsRead(statement: Prepared['statement'], { params }: CompiledSql): RawResult {
    const wasInTransaction = statement.database.inTransaction;
    const rowCount = statement.run(params).changes;
    if (wasInTransaction || !statement.database.inTransaction) return { rows: [], rowCount };
    this.rollback();
    throw new TypeError('A raw read cannot begin a transaction, so give the session the option isolation');
  }

  /** SQLite ends a transaction by itself after some errors, and ROLLBACK would then fail. */
  rollback(): void {
    this.closeCursor();
    if (this.#database?.inTransaction) this.#database.exec('ROLLBACK');
  }

  openCursor(sql: CompiledSql, bigIntegers: boolean): void {
    this.#cursor = this.#prepare(sql, bigIntegers).iterate(sql.params);
  }

  readCursor(): Row[] {
    const rows: Row[] = [];
    while (this.#cursor && rows.length < CURSOR_BATCH_ROWS) {
      const next = this.#cursor.next();
      if (next.done) this.#cursor = undefined;
      else rows.push(next.value);
    }
    return rows;
  }

  closeCursor(): void {
    this.#cursor?.return?.();
    this.#cursor = undefined;
  }

  close(): void {
    this.closeCursor();
    this.#statements.clear();
    this.#database?.close();
    this.#database = undefined;
  }
}

export type Method = keyof SqliteDatabase;

/** A connection on this thread or on a worker. */
export interface Handle {
  call<M extends Method>(
    method: M,
    ...args: Parameters<SqliteDatabase[M]>
  ): ReturnType<SqliteDatabase[M]> | Promise<ReturnType<SqliteDatabase[M]>>;
}

export function invoke<M extends Method>(
  database: SqliteDatabase,
  method: M,
  args: readonly unknown[],
): ReturnType<SqliteDatabase[M]> {
  return Reflect.apply(database[method], database, args);
}

export function inlineHandle(settings: DatabaseSettings): Handle {
  const database = new SqliteDatabase(settings);
  return { call: (method, ...args) => invoke(database, method, args) };
}
