import { AsyncLocalStorage } from 'node:async_hooks';
import { ignore } from '../support.js';

const SETTLED = Promise.resolve();

/** Runs tasks one after another. */
export class Line {
  /** Counts the tasks ever added, so that a batch can tell whether anything has been queued behind it. */
  added = 0;
  #unfinished = 0;
  #tail: Promise<unknown> = SETTLED;

  readonly #finished = (): void => {
    this.#unfinished--;
  };

  /** A task that finds the line empty starts at once. It must be an async function. */
  run<T>(task: () => Promise<T>): Promise<T> {
    this.added++;
    let started: (result: Promise<T>) => void = ignore;
    const isFirst = this.#unfinished++ === 0;
    // The tail is set before the task starts, since the task may add to the line before its first await.
    const result = isFirst
      ? new Promise<T>((resolve) => {
          started = resolve;
        })
      : this.#tail.then(task);
    this.#tail = result.then(this.#finished, this.#finished);
    if (isFirst) started(task());
    return result;
  }

  async drained(): Promise<void> {
    while (this.#unfinished > 0) await this.#tail;
  }
}

interface Frame {
  readonly turns: Turns;
  readonly outer: Frame | undefined;
  line: Line | undefined;
}

const frames = new AsyncLocalStorage<Frame>();

/**
 * Gives a session's operations their turns. User code that an operation calls (a hook, a listener, a savepoint's body)
 * may use the session too, so it gets a line of its own while the operation waits for it.
 */
export class Turns {
  readonly #main = new Line();
  #callouts = 0;

  get line(): Line {
    if (this.#callouts === 0) return this.#main;
    for (let frame = frames.getStore(); frame; frame = frame.outer)
      if (frame.turns === this && frame.line) return frame.line;
    return this.#main;
  }

  async callOut<T>(userCode: () => T | Promise<T>): Promise<T> {
    const line = new Line();
    const frame: Frame = { turns: this, outer: frames.getStore(), line };
    this.#callouts++;
    try {
      return await frames.run(frame, userCode);
    } finally {
      await line.drained();
      frame.line = undefined;
      this.#callouts--;
    }
  }
}

/** Resolves once the promise callbacks of this tick have run, so that loads asked for by any of them can be sent together. */
function endOfTick(): Promise<void> {
  return new Promise((resolve) => void SETTLED.then(() => process.nextTick(resolve)));
}

interface Batch<Item> {
  readonly line: Line;
  readonly items: Item[];
  readonly done: Promise<void>;
}

/** Gathers what is asked for in one tick, as long as no other operation has come in between. */
export class Batcher<Item> {
  readonly #turns: Turns;
  readonly #run: (items: readonly Item[]) => Promise<void>;
  #open: Batch<Item> | undefined;
  #lastAdded = 0;

  constructor(turns: Turns, run: (items: readonly Item[]) => Promise<void>) {
    this.#turns = turns;
    this.#run = run;
  }

  add(item: Item): Promise<void> {
    const { line } = this.#turns;
    if (this.#open?.line !== line || line.added !== this.#lastAdded) {
      const items: Item[] = [];
      const done = line.run(async () => {
        await endOfTick();
        if (this.#open?.items === items) this.#open = undefined;
        await this.#run(items);
      });
      this.#open = { line, items, done };
      this.#lastAdded = line.added;
    }
    this.#open.items.push(item);
    return this.#open.done;
  }
}
