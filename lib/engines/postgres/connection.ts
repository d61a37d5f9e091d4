import { connect } from 'node:net';
import type { PoolClient, QueryArrayResult } from 'pg';
import { DatabaseError } from '../../errors.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { ignore } from '../../support.js';
import { type Interruptible, interruptible } from '../cancel.js';
import {
  type Connection,
  type Control,
  CURSOR_BATCH_ROWS,
  type Cursor,
  controlSql,
  type RawResult,
  type RunOptions,
} from '../engine.js';
import { Fault } from '../failures.js';
import type { Pass } from '../gate.js';
import { isConnectionLost } from './errors.js';
import type { StatementNames } from './statement-names.js';

/** What pg knows of a connection but leaves out of its types. */
export type Client = PoolClient & {
  readonly processID: number;
  readonly secretKey: number;
  readonly host: string;
  readonly port: number;
  end(): Promise<void>;
};

const CANCEL_REQUEST = 80877102;

export class PostgresConnection implements Connection, Interruptible {
  readonly cursorBlocks = false;
  readonly #client: Client;
  readonly #pass: Pass;
  readonly #names: StatementNames;
  readonly #lockTimeoutMs: number;
  #broken = false;
  #inTransaction = false;
  #searchPath: string | undefined;
  #cursors = 0;

  constructor(client: Client, pass: Pass, names: StatementNames, lockTimeoutMs: number) {
    this.#client = client;
    this.#pass = pass;
    this.#names = names;
    this.#lockTimeoutMs = lockTimeoutMs;
  }

  async control(command: Control, options: RunOptions): Promise<void> {
    let sql = controlSql(command);
    if (command.kind === 'begin') {
      if (command.isolation) sql += ` ISOLATION LEVEL ${command.isolation.toUpperCase()}`;
      // No server sees a deadlock that spans shards, so only a timeout ends one.
      sql += `; SET LOCAL lock_timeout = ${this.#lockTimeoutMs}`;
    }
    if (command.kind !== 'savepoint' && command.kind !== 'release') this.#searchPath = undefined;
    const { command: tag } = await this.#send(sql, undefined, undefined, options);
    this.#inTransaction = ['begin', 'savepoint', 'release', 'rollbackTo'].includes(command.kind);
    if ((command.kind === 'commit' || command.kind === 'prepare') && tag === 'ROLLBACK') {
      throw new Fault({
        type: DatabaseError,
        text: 'the server rolled the transaction back, because a statement in it had failed',
      });
    }
  }

  /** A guard that does not hold divides by zero, which ends the script before its COMMIT. */
  async commitIf(guard: string): Promise<boolean> {
    try {
      await this.#send(`SAVEPOINT shardwise_guard; ${guard}; COMMIT`, undefined, undefined, {});
      this.#inTransaction = false;
      return true;
    } catch (error) {
      if ((error as { code?: string }).code !== '22012') throw error;
      await this.#send('ROLLBACK TO SAVEPOINT shardwise_guard', undefined, undefined, {}).catch(() =>
        Promise.reject(error),
      );
      return false;
    }
  }

  async query(sql: CompiledSql, options: RunOptions): Promise<RawResult> {
    if (sql.raw && !this.#inTransaction) return this.#readRaw(sql, options);
    if (sql.isScript) {
      const [{ rows }] = [await this.#send(sql.sql, undefined, undefined, options)].flat().slice(-1);
      return { rows, rowCount: rows.length };
    }
    if (sql.raw) await this.#lookIn(sql.schema, options);
    try {
      const result = await this.#send(sql.sql, sql.params, this.#names.of(sql), options);
      const names = sql.raw ? result.fields.map((field) => field.name) : undefined;
      return { rows: result.rows, rowCount: result.rowCount ?? 0, names };
    } catch (error) {
      this.#names.noteFailure(error);
      throw error;
    }
  }

  /** Raw SQL in a read must not write unseen, and its search path must not outlast it behind a pooler. */
  async #readRaw(sql: CompiledSql, options: RunOptions): Promise<RawResult> {
    await this.#send('BEGIN READ ONLY', undefined, undefined, {});
    this.#inTransaction = true;
    try {
      return await this.query(sql, options);
    } finally {
      await this.control({ kind: 'rollback' }, {}).catch(() => this.sever());
    }
  }

  /** Our SQL names each table's schema. A user's does not, and shards may share this connection. */
  async #lookIn(schema: string | undefined, options: RunOptions): Promise<void> {
    if (schema === this.#searchPath) return;
    const path = schema === undefined ? 'DEFAULT' : `${this.#client.escapeIdentifier(schema)}, public`;
    await this.#send(`SET LOCAL search_path TO ${path}`, undefined, undefined, options);
    this.#searchPath = schema;
  }

  /** A declared cursor leaves the connection free between its batches. It needs a transaction. */
  async cursor(sql: CompiledSql, options: RunOptions): Promise<Cursor> {
    const name = `shardwise_cursor_${++this.#cursors}`;
    await this.query({ ...sql, sql: `DECLARE ${name} NO SCROLL CURSOR FOR ${sql.sql}`, once: true }, options);
    return {
      read: async () =>
        (await this.#send(`FETCH ${CURSOR_BATCH_ROWS} FROM ${name}`, undefined, undefined, options)).rows,
      close: async () => void (await this.#send(`CLOSE ${name}`, undefined, undefined, {})),
    };
  }

  /** With `values` it is sent as one statement, so raw SQL cannot bring a second along. */
  #send(
    text: string,
    values: readonly unknown[] | undefined,
    name: string | undefined,
    { signal }: RunOptions,
  ): Promise<QueryArrayResult> {
    const config = { text, values: values as unknown[], name, rowMode: 'array' as const };
    if (values?.length === 0) Object.assign(config, { queryMode: 'extended' });
    const start = () =>
      new Promise<QueryArrayResult>((resolve, reject) => {
        this.#client.query(config, (error: Error | null, result: QueryArrayResult) => {
          if (!error) return resolve(result);
          this.#broken ||= isConnectionLost(error);
          reject(error);
        });
      });
    return interruptible(start, signal, this);
  }

  /** The protocol's own cancel needs no login and no free connection, and passes through poolers. */
  cancel(): Promise<void> {
    const { host, port, processID, secretKey } = this.#client;
    const request = Buffer.alloc(16);
    for (const [i, word] of [16, CANCEL_REQUEST, processID, secretKey].entries()) request.writeInt32BE(word, i * 4);
    return new Promise((resolve) => {
      const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
      socket.setTimeout(2000, () => socket.destroy());
      socket
        .on('error', ignore)
        .on('close', () => resolve())
        .resume()
        .write(request);
    });
  }

  sever(): void {
    this.#broken = true;
    this.#client.end().catch(ignore);
  }

  release(reusable: boolean): void {
    this.#client.release(!reusable || this.#broken || this.#inTransaction);
    this.#pass.release();
  }
}
