import { existsSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { ShardUnavailableError } from '../../errors.js';
import { Fault } from '../failures.js';
import type { DatabaseSettings, Handle } from './database.js';
import { type Reply, type Request, receiveError, STOP } from './messages.js';

let nextId = 0;

/** In a bundle this is looked for among the application's files, so its name must be none of theirs. */
const workerFile = (): URL => new URL('./shardwise-worker.js', import.meta.url);

/** False in an application's bundle, which has this code without the worker's file. */
export const canStartThreads = (): boolean => existsSync(workerFile());

/** One worker. It keeps the process alive only while it has work. */
export class Thread {
  // The parent's flags, such as --input-type or a test runner's, may not apply to a file of ours.
  readonly #worker = new Worker(workerFile(), { execArgv: [] });
  readonly #pending = new Map<number, { resolve(result: unknown): void; reject(error: unknown): void }>();
  #failure: Fault | undefined;

  constructor() {
    this.#worker.on('message', ({ id, result, error }: Reply) => {
      const call = this.#pending.get(id);
      this.#pending.delete(id);
      if (this.#pending.size === 0) this.#worker.unref();
      if (error) call?.reject(receiveError(error));
      else call?.resolve(result);
    });
    this.#worker.on('error', (cause) => this.#die(cause));
    this.#worker.on('exit', () => this.#die(undefined));
    this.#worker.unref();
  }

  get load(): number {
    return this.#pending.size;
  }

  get isDead(): boolean {
    return this.#failure !== undefined;
  }

  #die(cause: unknown): void {
    this.#failure ??= new Fault({ type: ShardUnavailableError, text: 'its worker thread stopped' }, cause);
    for (const call of this.#pending.values()) call.reject(this.#failure);
    this.#pending.clear();
  }

  open(settings: DatabaseSettings): Handle {
    const handle = ++nextId;
    return {
      call: (method, ...args) => this.#send({ id: ++nextId, handle, settings, method, args }) as Promise<never>,
    };
  }

  #send(request: Request): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.#failure) throw this.#failure;
      this.#worker.postMessage(request);
      if (this.#pending.size === 0) this.#worker.ref();
      this.#pending.set(request.id, { resolve, reject });
    });
  }

  stop(): void {
    this.#worker.postMessage(STOP);
  }
}

/** The process has one pool, no larger than its cores, however many shards and clusters there are. */
class ThreadPool {
  readonly #limit = availableParallelism();
  #threads: Thread[] = [];
  #users = 0;
  #turn = 0;

  retain(): void {
    this.#users++;
  }

  release(): void {
    if (--this.#users === 0) for (const thread of this.#threads.splice(0)) thread.stop();
  }

  /** The least busy thread. A new one starts only when all are busy. */
  pick(): Thread {
    this.#threads = this.#threads.filter((thread) => !thread.isDead);
    const least = Math.min(...this.#threads.map((thread) => thread.load));
    if (least > 0 && this.#threads.length < this.#limit) return this.#threads[this.#threads.push(new Thread()) - 1];
    const candidates = this.#threads.filter((thread) => thread.load === least);
    return candidates[this.#turn++ % candidates.length];
  }
}

export const threads = new ThreadPool();
