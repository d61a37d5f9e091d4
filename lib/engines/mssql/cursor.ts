import type mssql from 'mssql';
import type { Row } from '../../values/types.js';
import { CURSOR_BATCH_ROWS } from '../engine.js';
import { type ColumnInfo, mendRows } from './results.js';

/** Reads a request in batches, and pauses it while one waits to be taken. */
export class RowStream {
  readonly #request: mssql.Request;
  readonly #ended: Promise<void>;
  #columns: readonly ColumnInfo[] = [];
  #rows: Row[] = [];
  #failure: unknown;
  #isOver = false;
  #isDropped = false;
  #wake: (() => void) | undefined;

  /** `watch` is told of the request's end, and may end it early when the connection is lost. */
  constructor(request: mssql.Request, sql: string, watch: (running: Promise<unknown>) => Promise<unknown>) {
    this.#request = request;
    request.stream = true;
    request.on('recordset', (columns: readonly ColumnInfo[]) => {
      this.#columns = columns;
    });
    request.on('row', (row: Row) => {
      if (this.#isDropped || this.#rows.push(row) < CURSOR_BATCH_ROWS) return;
      request.pause();
      this.#wake?.();
    });
    // A stream's errors arrive as events, maybe several.
    const fail = (error: unknown) => {
      this.#failure ??= error;
    };
    request.on('error', fail);
    this.#ended = watch(request.query(sql))
      .catch(fail)
      .then(() => {
        this.#isOver = true;
        this.#wake?.();
      });
  }

  async read(): Promise<Row[]> {
    if (!this.#isOver && this.#rows.length < CURSOR_BATCH_ROWS) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        this.#request.resume();
      });
    }
    if (this.#failure) throw this.#failure;
    return mendRows(this.#rows.splice(0), this.#columns);
  }

  /** Resolves once the connection is free for another request. */
  stop(): Promise<void> {
    this.#isDropped = true;
    if (!this.#isOver) {
      this.#request.cancel();
      this.#request.resume();
    }
    return this.#ended;
  }
}
