import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout } from 'node:timers/promises';
import { isTransient } from '../lib/engines/failures.js';
import { InvalidValueError, SessionStateError } from '../lib/errors.js';
import { Session } from '../lib/session/session.js';
import { ShardedBackend } from './backend.js';
import { normalizeKey } from './choosers/keys.js';
import type { RecoveryReport } from './commit/recovery-pass.js';
import type { StatementListener } from './events.js';
import { Router } from './routing/router.js';
import { type ClusterOptions, Runtime } from './runtime.js';
import { checkSessionOptions, type SessionOptions, type ShardKey, type TransactionOptions } from './session-options.js';
import { createSchema, dropSchema } from './topology/schema.js';

/** A failure that a listener or the user's own code has wrapped is still worth another try. */
const isWorthRetrying = (error: unknown): boolean =>
  isTransient(error) || (error instanceof SessionStateError && isTransient(error.cause));

/** A set of shards that answer like one database. Connections open on first use. */
export class Cluster {
  readonly #runtime: Runtime;
  readonly #current = new AsyncLocalStorage<Session>();
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(options: ClusterOptions) {
    this.#runtime = new Runtime(options);
  }

  /** Opens a session. It holds no connection until it writes or locks. */
  session(options: SessionOptions = {}): Session {
    checkSessionOptions(options, 'session()');
    return this.#open(options);
  }

  #open(options: SessionOptions): Session {
    const runtime = this.#runtime;
    runtime.topology.checkOpen();
    return new Session(new ShardedBackend(runtime, options), {
      hooks: runtime.hooks,
      autoflush: options.autoflush ?? true,
    });
  }

  /** Runs `work` in a new session, commits, and gives its value. After a deadlock it is run again, so it must do nothing else that cannot be repeated. */
  async transaction<T>(work: (session: Session) => T | Promise<T>, options: TransactionOptions = {}): Promise<T> {
    checkSessionOptions(options, 'transaction()', ['retries']);
    const { retries = 3 } = options;
    if (typeof work !== 'function')
      throw new InvalidValueError('transaction() takes a function that is given the session.');
    if (!Number.isSafeInteger(retries) || retries < 0)
      throw new InvalidValueError('The option retries takes a whole number that is not negative.');
    for (let attempt = 0; ; attempt++) {
      const session = this.#open(options);
      try {
        const value = await work(session);
        await session.commit();
        return value;
      } catch (error) {
        await session.rollback();
        // What has been committed, by the work itself or before a listener failed, must not be done twice.
        if (attempt >= retries || !isWorthRetrying(error) || session.hasCommitted) throw error;
      } finally {
        await session.close();
      }
      await setTimeout(Math.random() * Math.min(1000, 10 * 2 ** attempt));
    }
  }

  /** A transaction whose session `currentSession` gives to all the code that `work` calls. */
  run<T>(options: TransactionOptions, work: (session: Session) => T | Promise<T>): Promise<T> {
    if (typeof work !== 'function')
      return Promise.reject(new InvalidValueError('run() takes the options first, and then a function.'));
    return this.transaction((session) => this.#current.run(session, work, session), options);
  }

  /** The session of the innermost `run` around the caller. */
  currentSession(): Session {
    const session = this.#current.getStore();
    if (!session) throw new SessionStateError('There is no current session here. Call this inside cluster.run().');
    return session;
  }

  /** Creates the tables that are missing, and lets shards that are new in the configuration join. It can be run again. */
  async createSchema(): Promise<void> {
    this.#runtime.topology.checkOpen();
    await createSchema(this.#runtime.topology, this.#runtime.catalog);
    await this.#runtime.recovery.start();
  }

  /** Settles the commits of dead processes at once, and reports those that ended up partial. It is safe beside live ones. */
  recover(): Promise<RecoveryReport> {
    return this.#runtime.recovery.recover();
  }

  /** Drops the entities' tables and the cluster's own, with all their rows. */
  async dropSchema(): Promise<void> {
    this.#runtime.topology.checkOpen();
    try {
      await dropSchema(this.#runtime.topology, this.#runtime.catalog);
    } finally {
      this.#runtime.forget();
    }
  }

  /** The id of the shard that a key's rows are written to. A directory places a new key now. */
  async locate(key: ShardKey): Promise<string> {
    normalizeKey(key);
    return (await new Router(this.#runtime, await this.#runtime.topology.load()).ownerOf(key, 'the shard key')).id;
  }

  /** Calls the listener after each statement that is sent to a shard. */
  on(event: 'statement', listener: StatementListener): this {
    this.#runtime.events.on(event, listener);
    return this;
  }

  /** Removes a listener. */
  off(_event: 'statement', listener: StatementListener): this {
    this.#runtime.events.off(listener);
    return this;
  }

  /** Rolls back open sessions, and leaves nothing that keeps the process alive. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const { topology, busy, recovery } = this.#runtime;
    topology.isClosed = true;
    await Promise.all(Array.from(busy, (connections) => connections.close()));
    await recovery.stop();
    await Promise.all(Array.from(topology.shards.values(), ({ driver }) => driver.close()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** Describes a cluster, and checks its entities. Nothing is connected yet. */
export function createCluster(options: ClusterOptions): Cluster {
  return new Cluster(options);
}
