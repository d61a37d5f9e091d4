import type { Row } from '../values/types.js';
import { CURSOR_BATCH_ROWS } from './engine.js';

interface Pausable {
  pause(): unknown;
  resume(): unknown;
}

/** Gives batches of the rows that a driver pushes, and pauses it while one waits to be taken. */
export class RowBuffer {
  readonly #source: Pausable;
  readonly #rows: Row[] = [];
  #failure: unknown;
  #isFailureRead = false;
  #isOver = false;
  #isDropped = false;
  #wake: (() => void) | undefined;
  #onEnd: (() => void) | undefined;
  readonly #ended = new Promise<void>((resolve) => {
    this.#onEnd = resolve;
  });

  constructor(source: Pausable) {
    this.#source = source;
  }

  get isOver(): boolean {
    return this.#isOver;
  }

  get hasUnreadFailure(): boolean {
    return this.#failure !== undefined && !this.#isFailureRead;
  }

  readonly push = (row: Row): void => {
    if (this.#isDropped || this.#rows.push(row) < CURSOR_BATCH_ROWS) return;
    this.#source.pause();
    this.#wake?.();
  };

  /** The first of several errors is the cause. */
  readonly fail = (error: unknown): void => {
    this.#failure ??= error;
  };

  readonly end = (): void => {
    this.#isOver = true;
    this.#wake?.();
    this.#onEnd?.();
  };

  async read(): Promise<Row[]> {
    if (!this.#isOver && this.#rows.length < CURSOR_BATCH_ROWS) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        this.#source.resume();
      });
    }
    if (this.#failure === undefined) return this.#rows.splice(0);
    this.#isFailureRead = true;
    throw this.#failure;
  }

  /** Lets the rest of the rows pass unread. Resolves once the connection is free for another statement. */
  drop(): Promise<void> {
    this.#isDropped = true;
    if (!this.#isOver) this.#source.resume();
    return this.#ended;
  }
}
