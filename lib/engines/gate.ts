import { DeadlockError, TimeoutError } from '../errors.js';
import type { PoolUsage, RunOptions } from './engine.js';
import { abortError, Fault, throwIfAborted } from './failures.js';

/** A place in a gate. Giving it back twice does no harm. */
export interface Pass {
  readonly owner: object | undefined;
  release(): void;
}

interface Waiter {
  readonly owner: object | undefined;
  admit(): void;
  fail(error: unknown): void;
}

const waitingAt = new WeakMap<object, Gate[]>();

/**
 * A queue for a limited resource: a write lock or a pool's connections. No database sees a deadlock in which sessions
 * wait for each other across shards, so the gates look for it together.
 */
export class Gate {
  capacity: number;
  readonly #subject: string;
  readonly #holders = new Set<Pass>();
  readonly #waiters = new Set<Waiter>();
  #lastProgress = 0;

  constructor(capacity: number, subject: string) {
    this.capacity = capacity;
    this.#subject = subject;
  }

  get usage(): PoolUsage {
    return { size: this.capacity, inUse: this.#holders.size, waiting: this.#waiters.size };
  }

  /** The wait fails when the queue has not moved for `timeoutMs`, so that a long queue is no failure. */
  enter({ owner, signal, noWait }: RunOptions, timeoutMs: number, holder = owner): Pass | Promise<Pass> {
    throwIfAborted(signal);
    if (this.#holders.size < this.capacity) return this.#admit(holder);
    if (noWait) throw this.#timedOut();
    if (owner && this.#isStuck(owner, new Set())) {
      throw new Fault({ type: DeadlockError, text: `sessions wait for each other's ${this.#subject} across shards` });
    }
    return this.#wait(owner, holder, signal, timeoutMs);
  }

  #wait(
    owner: object | undefined,
    holder: object | undefined,
    signal: AbortSignal | undefined,
    timeoutMs: number,
  ): Promise<Pass> {
    return new Promise((resolve, reject) => {
      const gates = (owner && waitingAt.get(owner)) ?? [];
      const leave = () => {
        this.#waiters.delete(waiter);
        gates.splice(gates.indexOf(this), 1);
        clearTimeout(timer);
        signal?.removeEventListener('abort', onAbort);
      };
      const waiter: Waiter = {
        owner,
        admit: () => {
          leave();
          resolve(this.#admit(holder));
        },
        fail(error) {
          leave();
          reject(error);
        },
      };
      const onAbort = () => signal && waiter.fail(abortError(signal));
      const check = () => {
        const left = this.#lastProgress + timeoutMs - performance.now();
        if (left > 0) timer = setTimeout(check, left);
        else waiter.fail(this.#timedOut());
      };
      let timer = setTimeout(check, timeoutMs);
      signal?.addEventListener('abort', onAbort);
      gates.push(this);
      if (owner) waitingAt.set(owner, gates);
      this.#waiters.add(waiter);
    });
  }

  #admit(owner: object | undefined): Pass {
    const pass: Pass = {
      owner,
      release: () => {
        if (!this.#holders.delete(pass) || this.#waiters.size === 0) return;
        this.#lastProgress = performance.now();
        this.#waiters.values().next().value?.admit();
      },
    };
    this.#holders.add(pass);
    return pass;
  }

  /** True when every holder is the asker, or waits at a gate that is stuck as well. */
  #isStuck(asker: object, seen: Set<Gate>): boolean {
    if (seen.has(this)) return true;
    seen.add(this);
    for (const { owner } of this.#holders) {
      if (owner !== asker && !(owner && waitingAt.get(owner)?.some((gate) => gate.#isStuck(asker, seen)))) {
        seen.delete(this);
        return false;
      }
    }
    return true;
  }

  #timedOut(): Fault {
    return new Fault({
      type: TimeoutError,
      text: `the wait for its ${this.#subject} ran out of time`,
      remedy: 'Check that every session is committed or closed, keep transactions shorter, or raise lockTimeoutMs.',
      lockWait: true,
    });
  }
}

/** Stands for a holder that never waits for anything else, such as a single read. */
export const PASSER_BY = {};
