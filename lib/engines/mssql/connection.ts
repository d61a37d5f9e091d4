import type { EventEmitter } from 'node:events';
import type mssql from 'mssql';
import { DatabaseError, InvalidStatementError } from '../../errors.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { interruptible } from '../cancel.js';
import type { Connection, Control, Cursor, Isolation, RawResult, RunOptions } from '../engine.js';
import { CONNECTION_LOST, Fault } from '../failures.js';
import { openCursor } from './cursor.js';
import { isConnectionLost } from './errors.js';
import { type BatchResult, readBatch } from './results.js';

type Done = (error?: Error | null) => void;

/** The tedious connection that the pool of `mssql` lends. */
export interface Client extends EventEmitter {
  readonly inTransaction: boolean;
  readonly closed: boolean;
  beginTransaction(done: Done, name: string, isolation: number): void;
  commitTransaction(done: Done): void;
  rollbackTransaction(done: Done): void;
  close(): void;
}

const LEVELS: Readonly<Record<Isolation, number>> = { 'read committed': 2, 'repeatable read': 3, serializable: 4 };
const LONGEST_NVARCHAR = 4000;
const LONGEST_VARBINARY = 8000;
const QUOTED = /'[^']*'|"[^"]*"|\[(?:[^\]]|\]\])*\]|--[^\n]*|\/\*[\s\S]*?\*\//g;

/** Lengths come in two sizes, since each distinct one would have a cached plan of its own. */
function parameterType(driver: typeof mssql, param: unknown): mssql.ISqlType {
  if (typeof param === 'bigint' || Number.isSafeInteger(param)) return driver.BigInt();
  if (typeof param === 'number') return driver.Float();
  if (typeof param === 'boolean') return driver.Bit();
  if (param instanceof Uint8Array)
    return driver.VarBinary(param.length > LONGEST_VARBINARY ? driver.MAX : LONGEST_VARBINARY);
  return driver.NVarChar(String(param).length > LONGEST_NVARCHAR ? driver.MAX : LONGEST_NVARCHAR);
}

/** There is no read-only transaction. But these words are reserved, and a function cannot write. */
function mayWrite(sql: string): boolean {
  const words = sql.replace(QUOTED, ' ');
  return (
    !/^[\s(;]*(select|with|declare)\b/i.test(words) ||
    /(?<![@\w])(insert|update|delete|merge|into|truncate|create|alter|drop|exec|execute|begin)\b/i.test(words)
  );
}

/**
 * One lent connection. The Transaction class of `mssql` is not used: it gives the connection back to the pool when the
 * server rolls back, and cannot close one whose state is unknown.
 */
export class MssqlConnection implements Connection {
  readonly cursorBlocks = true;
  readonly #driver: typeof mssql;
  readonly #client: Client;
  /** What a Request takes its connection from. */
  readonly #lender: mssql.ConnectionPool;
  readonly #giveBack: () => void;
  #hasBegun = false;
  #isolation: Isolation = 'read committed';
  #broken = false;

  constructor(driver: typeof mssql, pool: mssql.ConnectionPool, client: Client, giveBack: () => void) {
    this.#driver = driver;
    this.#client = client;
    this.#giveBack = giveBack;
    const { config } = pool as unknown as { config: object };
    this.#lender = Object.assign(Object.create(pool), {
      acquire: (_request: unknown, lend: (error: null, client: Client, config: object) => void) =>
        lend(null, client, config),
      release: () => undefined,
    });
  }

  /** A request can be left waiting when its socket goes. */
  #watched<T>(running: Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const onEnd = () => reject(new Fault(CONNECTION_LOST));
      this.#client.once('end', onEnd);
      running.then(resolve, reject).finally(() => this.#client.off('end', onEnd));
    }).catch((error) => {
      this.#broken ||= isConnectionLost(error);
      throw error;
    });
  }

  #call(start: (done: Done) => void): Promise<void> {
    return this.#watched(new Promise((resolve, reject) => start((error) => (error ? reject(error) : resolve()))));
  }

  /** A setting or a savepoint must go as a batch: inside sp_executesql it would end with the call. */
  async batch(sql: string): Promise<void> {
    await this.#watched(new this.#driver.Request(this.#lender).batch(sql));
  }

  /** After the server has rolled back, a statement would commit by itself. */
  #checkUsable(): void {
    if (this.#client.closed) throw new Fault(CONNECTION_LOST);
    if (this.#hasBegun && !this.#client.inTransaction)
      throw new Fault({ type: DatabaseError, text: 'the server has rolled the transaction back' });
  }

  async control(command: Control): Promise<void> {
    const client = this.#client;
    if (command.kind !== 'rollback' || client.closed) this.#checkUsable();
    switch (command.kind) {
      case 'begin':
        this.#isolation = command.isolation ?? 'read committed';
        await this.#call((done) => client.beginTransaction(done, '', LEVELS[this.#isolation]));
        this.#hasBegun = true;
        return;
      case 'savepoint':
        return this.batch(`SAVE TRANSACTION ${command.name}`);
      case 'rollbackTo':
        return this.batch(`ROLLBACK TRANSACTION ${command.name}`);
      case 'release':
        // A savepoint cannot be released. The next one of its name hides it.
        return;
      case 'prepare':
      case 'commitPrepared':
      case 'rollbackPrepared':
        throw new Error('SQL Server cannot prepare a transaction.');
      case 'commit':
        await this.#call((done) => client.commitTransaction(done));
        return this.#reset();
      case 'rollback':
        if (client.inTransaction) await this.#call((done) => client.rollbackTransaction(done));
        return this.#reset();
    }
  }

  /** An isolation level outlives its transaction. Failing to undo it must not make a commit look failed. */
  async #reset(): Promise<void> {
    this.#hasBegun = false;
    if (this.#isolation !== 'read committed')
      await this.batch('SET TRANSACTION ISOLATION LEVEL READ COMMITTED').catch(() => this.#sever());
  }

  #request({ sql, params, raw }: CompiledSql): mssql.Request {
    this.#checkUsable();
    if (raw && !this.#hasBegun && mayWrite(sql))
      throw new Fault({
        type: InvalidStatementError,
        text: 'this raw SQL may write, so it must go through session.execute()',
      });
    const request = new this.#driver.Request(this.#lender);
    request.arrayRowMode = true;
    for (const [i, param] of params.entries()) request.input(`p${i + 1}`, parameterType(this.#driver, param), param);
    return request;
  }

  async query(sql: CompiledSql, { signal }: RunOptions): Promise<RawResult> {
    const request = this.#request(sql);
    const target = { cancel: async () => void request.cancel(), sever: () => this.#sever() };
    const result = await interruptible(() => this.#watched(request.query(sql.sql)), signal, target);
    return readBatch(this.#driver, result as unknown as BatchResult);
  }

  async cursor(sql: CompiledSql, { signal }: RunOptions): Promise<Cursor> {
    const cursor = openCursor(this.#driver, this.#request(sql), sql.sql, (running) => this.#watched(running));
    const target = { cancel: cursor.close, sever: () => this.#sever() };
    return { read: () => interruptible(cursor.read, signal, target), close: cursor.close };
  }

  #sever(): void {
    this.#broken = true;
    this.#client.close();
  }

  release(reusable: boolean): void {
    if (!reusable || this.#broken || this.#client.inTransaction) this.#sever();
    this.#giveBack();
  }
}
