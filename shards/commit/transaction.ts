import {
  type Connection,
  type Control,
  type Cursor,
  controlSql,
  type Isolation,
  type RawResult,
  type RunOptions,
} from '../../lib/engines/engine.js';
import { LimitExceededError, SessionStateError, ShardUnavailableError } from '../../lib/errors.js';
import { Line } from '../../lib/session/turns.js';
import { append, ignore } from '../../lib/support.js';
import type { Row } from '../../lib/values/types.js';
import type { Prepared } from '../prepared.js';
import type { Shard } from '../shard.js';

/** A cursor that can give its connection up, by reading the rest of its rows into memory. */
class YieldingCursor {
  #cursor: Cursor | undefined;
  #rest: Row[] = [];
  #failure: unknown;

  /** How many savepoints were set when it was opened. Rolling back to one of those closes it. */
  depth: number;

  constructor(cursor: Cursor, depth: number) {
    this.depth = depth;
    this.#cursor = cursor;
  }

  async read(): Promise<Row[]> {
    if (this.#failure) throw this.#failure;
    return this.#cursor ? this.#cursor.read() : this.#rest.splice(0);
  }

  async drain(maxRows: number): Promise<void> {
    try {
      for (let rows = await this.#cursor?.read(); rows?.length; rows = await this.#cursor?.read()) {
        append(this.#rest, rows);
        if (this.#rest.length > maxRows) {
          throw new LimitExceededError(
            `A stream inside a transaction had to make way for another statement, and has more than maxMergeRows (${maxRows}) rows left. Commit before streaming, or use page().`,
          );
        }
      }
    } catch (error) {
      this.#failure = error;
    }
    await this.close();
  }

  async close(failure?: unknown): Promise<void> {
    const cursor = this.#cursor;
    this.#cursor = undefined;
    if (cursor) this.#failure ??= failure;
    await cursor?.close().catch(ignore);
  }
}

/** Something that holds only if the transaction commits, such as a block of ids. */
export interface Provisional {
  readonly depth: number;
  confirm(): void;
}

/** One connection and the transaction on it. Shards that are schemas of one database share it. */
export class Transaction {
  /** The shard that its own statements are reported under. */
  readonly shard: Shard;
  readonly written = new Set<Shard>();
  provisional: Provisional[] = [];
  /** How many of the session's savepoints it has set. */
  savepoints = 0;
  isWritable = false;
  /** Set once a prepare has been sent, whether or not it arrived. */
  preparedAs: string | undefined;
  #branch: string | undefined;

  readonly #connection: Connection;
  readonly #line = new Line();
  readonly #cursors = new Set<YieldingCursor>();
  readonly #maxHeldRows: number;
  #hasBegun = false;
  #isOver = false;

  constructor(shard: Shard, connection: Connection, maxHeldRows: number) {
    this.shard = shard;
    this.#connection = connection;
    this.#maxHeldRows = maxHeldRows;
  }

  static async connect(
    shard: Shard,
    purpose: 'transaction' | 'stream',
    options: RunOptions,
    maxHeldRows = Infinity,
  ): Promise<Transaction> {
    try {
      return new Transaction(shard, await shard.driver.connect(purpose, options), maxHeldRows);
    } catch (error) {
      throw shard.portable(error);
    }
  }

  /** Its cursors need no transaction around them. */
  get cursorBlocks(): boolean {
    return this.#connection.cursorBlocks;
  }

  #inTurn<T>(work: () => Promise<T>, needsConnectionAlone = this.cursorBlocks): Promise<T> {
    return this.#line.run(async () => {
      if (this.#isOver)
        throw new SessionStateError('The transaction has ended, or its cluster was closed.', { shard: this.shard.id });
      if (needsConnectionAlone && this.#cursors.size > 0)
        for (const cursor of this.#cursors) await cursor.drain(this.#maxHeldRows);
      return work();
    });
  }

  async begin(isolation: Isolation | undefined, write: boolean, options: RunOptions, branch?: string): Promise<void> {
    this.#hasBegun = true;
    this.#branch = branch;
    await this.control({ kind: 'begin', isolation, write, branch }, options);
    this.isWritable = write;
  }

  async makeWritable(options: RunOptions): Promise<void> {
    await this.#inTurn(async () => this.#connection.prepareWrite?.(options)).catch((error) =>
      Promise.reject(this.shard.portable(error)),
    );
    this.isWritable = true;
  }

  control(command: Control, options: RunOptions = {}): Promise<void> {
    const send = async () => {
      for (const cursor of this.#cursors) {
        if (command.kind === 'rollbackTo' && cursor.depth > this.savepoints) await cursor.drain(this.#maxHeldRows);
        cursor.depth = Math.min(cursor.depth, this.savepoints);
      }
      await this.shard.send(
        'transaction',
        { sql: controlSql(command), params: [] },
        async () => void (await this.#connection.control(command, options)),
      );
      if (command.kind === 'commit' || command.kind === 'rollback') this.#hasBegun = false;
    };
    return this.#inTurn(send, this.cursorBlocks || command.kind === 'commit' || command.kind === 'prepare');
  }

  /** The result is as the driver gave it: `prepared.finish` comes after. */
  send(shard: Shard, prepared: Prepared, options: RunOptions): Promise<RawResult> {
    const { sql, kind, bigIntegers } = prepared;
    return this.#inTurn(() => shard.send(kind, sql, () => this.#connection.query(sql, { ...options, bigIntegers })));
  }

  async run(shard: Shard, prepared: Prepared, options: RunOptions = {}): Promise<RawResult> {
    return prepared.finish(await this.send(shard, prepared, options));
  }

  async *stream(shard: Shard, prepared: Prepared, options: RunOptions): AsyncGenerator<Row[]> {
    const { sql, kind, bigIntegers } = prepared;
    let cursor!: YieldingCursor;
    await this.#inTurn(() =>
      shard.send(kind, sql, async () => {
        cursor = new YieldingCursor(await this.#connection.cursor(sql, { ...options, bigIntegers }), this.savepoints);
        this.#cursors.add(cursor);
        return undefined;
      }),
    );
    try {
      for (;;) {
        const rows = await this.#line.run(() => cursor.read()).catch((error) => Promise.reject(shard.portable(error)));
        if (rows.length === 0) return;
        yield prepared.finish({ rows, rowCount: rows.length }).rows;
      }
    } finally {
      await this.#line.run(() => cursor.close());
      this.#cursors.delete(cursor);
    }
  }

  async commit(): Promise<void> {
    try {
      await this.control({ kind: 'commit' });
    } catch (error) {
      await this.rollback();
      throw error;
    }
    this.#release(true);
    this.confirmClaims();
  }

  /** False when the guard does not hold, and the transaction is still open. */
  async commitIf(guard: string): Promise<boolean> {
    let isDone = false;
    const send = async () => {
      isDone = (await this.#connection.commitIf?.(guard)) === true;
      return undefined;
    };
    await this.#inTurn(() => this.shard.send('transaction', { sql: 'COMMIT', params: [] }, send), true);
    if (!isDone) return false;
    this.#release(true);
    this.confirmClaims();
    return true;
  }

  confirmClaims(): void {
    for (const claim of this.provisional.splice(0)) claim.confirm();
  }

  get canPrepare(): boolean {
    return this.#branch !== undefined || this.shard.dialect.capabilities.twoPhase === 'namedAtPrepare';
  }

  /** A transaction that was named when it began keeps that name. */
  async prepare(name: string): Promise<void> {
    this.preparedAs = this.#branch ?? name;
    try {
      await this.control({ kind: 'prepare', name: this.preparedAs });
    } catch (error) {
      // The server's own refusal leaves nothing prepared.
      if (!(error instanceof ShardUnavailableError)) this.preparedAs = undefined;
      throw error;
    }
  }

  /** Ends a prepared branch, and gives the connection up. */
  async settle(name: string, keep: boolean): Promise<void> {
    try {
      await this.control({ kind: keep ? 'commitPrepared' : 'rollbackPrepared', name });
      this.#release(true);
    } finally {
      this.abandon();
    }
  }

  /** Closes the connection, which leaves a prepared branch to whoever settles it. */
  abandon(): void {
    this.#release(false);
  }

  /** It never fails: a connection that cannot roll back is closed, which has the same effect. */
  async rollback(): Promise<void> {
    if (this.#isOver) return;
    const ended = new SessionStateError(
      'The transaction in which this stream began was rolled back. Start the stream again.',
    );
    for (const cursor of this.#cursors) await this.#line.run(() => cursor.close(ended));
    const isClean =
      !this.#hasBegun ||
      (await this.control({ kind: 'rollback' }).then(
        () => true,
        () => false,
      ));
    this.#release(isClean);
  }

  #release(reusable: boolean): void {
    if (this.#isOver) return;
    this.#isOver = true;
    this.#connection.release(reusable);
  }
}

/** Runs `work` in a transaction of its own, apart from any session's. */
export async function inOwnTransaction<T>(
  shard: Shard,
  options: RunOptions,
  work: (transaction: Transaction) => Promise<T>,
): Promise<T> {
  const transaction = await Transaction.connect(shard, 'stream', options);
  try {
    await transaction.begin(undefined, true, options);
    const value = await work(transaction);
    await transaction.commit();
    return value;
  } finally {
    await transaction.rollback();
  }
}

export async function settleApart(shard: Shard, name: string, keep: boolean): Promise<void> {
  await (await Transaction.connect(shard, 'stream', {})).settle(name, keep);
}

/** A read that never waits for a connection that a session may be holding. */
export async function readApart(shard: Shard, prepared: Prepared): Promise<RawResult> {
  const { kind, sql, bigIntegers } = prepared;
  return prepared.finish(await shard.send(kind, sql, () => shard.driver.query(sql, { apart: true, bigIntegers })));
}

export const apartOn =
  (shard: Shard) =>
  (prepared: Prepared): Promise<RawResult> =>
    readApart(shard, prepared);
