import type { EventEmitter } from 'node:events';
import type { FieldPacket, PoolConnection, ResultSetHeader } from 'mysql2';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { ignore } from '../../support.js';
import type { Row } from '../../values/types.js';
import { type Interruptible, interruptible } from '../cancel.js';
import { type Connection, type Control, type Cursor, controlSql, type RawResult, type RunOptions } from '../engine.js';
import { CONNECTION_LOST, Fault } from '../failures.js';
import type { Pass } from '../gate.js';
import { RowBuffer } from '../row-buffer.js';
import { endsConnection } from './errors.js';

type Answer = (error: Error | null, result: Row[] | ResultSetHeader, fields?: FieldPacket[]) => void;

/** The calls that we use, in a form that mysql2's many overloads do not let the checker see. */
interface Commands {
  query(sql: string, answer: Answer): void;
  execute(sql: string, params: readonly unknown[], answer?: Answer): EventEmitter;
  readonly stream: { destroy(): void };
}

const ENDINGS = ['commit', 'rollback', 'commitPrepared', 'rollbackPrepared'];

/** A procedure gives a list of results, each with its own columns, and then a status. The last with columns counts. */
function rawRows(result: Row[], fields: readonly (FieldPacket | FieldPacket[] | undefined)[]): RawResult {
  const at = fields.findLastIndex(Array.isArray);
  const [rows, columns] = (at < 0 ? [result, fields] : [result[at], fields[at]]) as [Row[], FieldPacket[]];
  return { rows, rowCount: rows.length, names: columns.map((column) => column.name) };
}

function xaSql(command: Control, branch: string | undefined): string | undefined {
  if (command.kind === 'commitPrepared') return `XA COMMIT '${command.name}'`;
  if (command.kind === 'rollbackPrepared') return `XA ROLLBACK '${command.name}'`;
  const forms: Partial<Record<Control['kind'], string>> = {
    begin: `XA START '${branch}'`,
    prepare: `XA PREPARE '${branch}'`,
    commit: `XA COMMIT '${branch}' ONE PHASE`,
    rollback: `XA ROLLBACK '${branch}'`,
  };
  return branch === undefined ? undefined : forms[command.kind];
}

export class MysqlConnection implements Connection, Interruptible {
  readonly cursorBlocks = true;
  readonly #client: PoolConnection;
  readonly #commands: Commands;
  readonly #pass: Pass;
  readonly #kill: (threadId: number) => Promise<void>;
  #broken = false;
  #inTransaction = false;
  /** The name of the XA transaction, if it is one. */
  #branch: string | undefined;
  /** Ends the open cursor. The driver tells a statement nothing when its connection is cut. */
  #onSevered: (() => void) | undefined;

  constructor(client: PoolConnection, pass: Pass, kill: (threadId: number) => Promise<void>) {
    this.#client = client;
    this.#commands = client as unknown as Commands;
    this.#pass = pass;
    this.#kill = kill;
  }

  async control(command: Control, options: RunOptions): Promise<void> {
    if (command.kind === 'begin' && command.isolation)
      await this.run(`SET TRANSACTION ISOLATION LEVEL ${command.isolation.toUpperCase()}`, options);
    if (command.kind === 'begin') this.#branch = command.branch;
    const branch = this.#branch;
    if (branch !== undefined && ['prepare', 'commit', 'rollback'].includes(command.kind)) {
      const ending = this.run(`XA END '${branch}'`, options);
      // After a deadlock the branch has ended already.
      await (command.kind === 'rollback' ? ending.catch(ignore) : ending);
    }
    await this.run(xaSql(command, branch) ?? controlSql(command), options);
    this.#inTransaction = !ENDINGS.includes(command.kind);
  }

  run(sql: string, options: RunOptions = {}): Promise<RawResult> {
    return this.#send({ sql, params: [], once: true }, options);
  }

  query(sql: CompiledSql, options: RunOptions): Promise<RawResult> {
    return sql.raw && !this.#inTransaction ? this.#readRaw(sql, options) : this.#send(sql, options);
  }

  /** Raw SQL in a read must not write unseen. */
  async #readRaw(sql: CompiledSql, options: RunOptions): Promise<RawResult> {
    await this.run('START TRANSACTION READ ONLY');
    try {
      return await this.#send(sql, options);
    } finally {
      await this.run('ROLLBACK').catch(() => this.sever());
    }
  }

  /** Values always go through `execute`, which binds them on the server. `query` would splice them into the text. */
  #send({ sql, params, once, raw }: CompiledSql, { signal }: RunOptions): Promise<RawResult> {
    const start = () =>
      new Promise<RawResult>((resolve, reject) => {
        const answer: Answer = (error, result, fields) => {
          if (error) {
            this.#broken ||= endsConnection(error);
            reject(error);
          } else if (Array.isArray(result))
            resolve(
              raw && fields ? rawRows(result, fields) : { rows: result, rowCount: result.length, names: undefined },
            );
          else resolve({ rows: [], rowCount: result.affectedRows, insertId: result.insertId });
        };
        if (once && params.length === 0) this.#commands.query(sql, answer);
        else this.#commands.execute(sql, params, answer);
      });
    return interruptible(start, signal, this);
  }

  async cursor({ sql, params }: CompiledSql, { signal }: RunOptions): Promise<Cursor> {
    const rows = new RowBuffer(this.#client);
    const onError = (error: unknown) => {
      rows.fail(error);
      rows.end();
      this.#broken ||= endsConnection(error);
    };
    this.#commands.execute(sql, params).on('result', rows.push).on('error', onError).on('end', rows.end);
    // A lost connection is reported to the connection, and the statement would wait for ever.
    this.#client.on('error', onError);
    this.#onSevered = () => onError(new Fault(CONNECTION_LOST));
    return {
      read: () => interruptible(() => rows.read(), signal, this),
      close: async () => {
        // Outside a transaction, cutting the connection spares the server sending the rest.
        if (!rows.isOver && !this.#inTransaction) this.sever();
        await rows.drop();
        this.#client.off('error', onError);
        this.#onSevered = undefined;
        // An error that nobody read may have ended the transaction, and what follows would commit by itself.
        if (rows.hasUnreadFailure) this.sever();
      },
    };
  }

  cancel(): Promise<void> {
    return this.#kill(this.#client.threadId);
  }

  sever(): void {
    this.#broken = true;
    this.#client.destroy();
    this.#commands.stream.destroy();
    this.#onSevered?.();
  }

  release(reusable: boolean): void {
    if (!reusable || this.#broken || this.#inTransaction) this.sever();
    else this.#client.release();
    this.#pass.release();
  }
}
