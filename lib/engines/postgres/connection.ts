import type { QueryArrayResult } from 'pg';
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
import type { Client } from './cancel.js';
import { endsConnection } from './errors.js';
import type { StatementNames } from './statement-names.js';

/** What the connections to one database share. */
export interface ConnectionHome {
  readonly names: StatementNames;
  readonly lockTimeoutMs: number;
  /** Such a shard's tables are found through the connection's own search path. */
  readonly hasShardWithoutSchema: boolean;
  cancel(client: Client): Promise<void>;
}

export class PostgresConnection implements Connection, Interruptible {
  readonly cursorBlocks = false;
  readonly #client: Client;
  readonly #pass: Pass;
  readonly #home: ConnectionHome;
  #broken = false;
  #inTransaction = false;
  /** The schema that we have put on the search path, or null when a rollback has left that unknown. */
  #schema: string | null | undefined;
  /** The search path from before this transaction changed it. */
  #ownPath: string | undefined;
  #cursors = 0;

  constructor(client: Client, pass: Pass, home: ConnectionHome) {
    this.#client = client;
    this.#pass = pass;
    this.#home = home;
  }

  async control(command: Control, options: RunOptions): Promise<void> {
    let sql = controlSql(command);
    if (command.kind === 'begin') {
      // Under a stricter default of the server's, a commit would check the shard map in an old snapshot.
      sql += ` ISOLATION LEVEL ${command.isolation?.toUpperCase() ?? 'READ COMMITTED'}`;
      // No server sees a deadlock that spans shards, so only a timeout ends one.
      sql += `; SET LOCAL lock_timeout = ${this.#home.lockTimeoutMs}`;
    }
    if (command.kind === 'rollbackTo') this.#schema = this.#ownPath === undefined ? undefined : null;
    else if (command.kind !== 'savepoint' && command.kind !== 'release') this.#schema = this.#ownPath = undefined;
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
    if (this.#needsOwnPath) await this.#lookIn(undefined, {});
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
    if (sql.raw ? sql.schema !== this.#schema : this.#needsOwnPath) await this.#lookIn(sql.schema, options);
    if (sql.isScript) {
      const [{ rows }] = [await this.#send(sql.sql, undefined, undefined, options)].flat().slice(-1);
      return { rows, rowCount: rows.length };
    }
    try {
      const result = await this.#send(sql.sql, sql.params, this.#home.names.of(sql), options);
      const names = sql.raw ? result.fields.map((field) => field.name) : undefined;
      return { rows: result.rows, rowCount: result.rowCount ?? 0, names };
    } catch (error) {
      this.#home.names.noteFailure(error);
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

  get #needsOwnPath(): boolean {
    return this.#schema !== undefined && this.#home.hasShardWithoutSchema;
  }

  /** Our SQL names the schema of a shard that has one. A user's does not, and shards may share this connection. */
  async #lookIn(schema: string | undefined, options: RunOptions): Promise<void> {
    if (schema === undefined) {
      await this.#send("SELECT set_config('search_path', $1, true)", [this.#ownPath], undefined, options);
    } else {
      const script = `SHOW search_path; SET LOCAL search_path TO ${this.#client.escapeIdentifier(schema)}, public`;
      const [shown] = [await this.#send(script, undefined, undefined, options)].flat();
      this.#ownPath ??= shown.rows[0][0];
    }
    this.#schema = schema;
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
          this.#broken ||= endsConnection(error);
          reject(error);
        });
      });
    return interruptible(start, signal, this);
  }

  cancel(): Promise<void> {
    return this.#home.cancel(this.#client);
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
