import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout } from 'node:timers/promises';
import { isTransient } from '../lib/engines/failures.js';
import { InvalidValueError, SessionStateError } from '../lib/errors.js';
import { Session } from '../lib/session/session.js';
import type { Health, HealthOptions } from './admin/health.js';
import type { MoveOptions, MoveReport } from './admin/move-types.js';
import type { Moves } from './admin/moves.js';
import type { Status, StatusOptions } from './admin/status.js';
import type { Verification, VerifyOptions } from './admin/verify.js';
import { ShardedBackend } from './backend.js';
import { normalizeKey } from './choosers/keys.js';
import type { RecoveryReport } from './commit/recovery-pass.js';
import type { StatementListener } from './events.js';
import type { Migrations } from './migrations/files.js';
import type { MigrationDraft } from './migrations/generate.js';
import type { MigrateOptions, MigrationReport } from './migrations/migrate.js';
import { retryAfter } from './moves/outdated.js';
import { type ClusterOptions, closeShards, Runtime } from './runtime.js';
import { checkSessionOptions, type SessionOptions, type ShardKey, type TransactionOptions } from './session-options.js';

const MOST_REFUSALS = 100;

const readMigrations = async (given: Migrations) => (await import('./migrations/files.js')).readMigrations(given);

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
    if (typeof options === 'function')
      throw new InvalidValueError('transaction() takes the function first, and then the options.');
    checkSessionOptions(options, 'transaction()', ['retries']);
    const { retries = 3 } = options;
    if (typeof work !== 'function')
      throw new InvalidValueError('transaction() takes a function that is given the session.');
    if (!Number.isSafeInteger(retries) || retries < 0)
      throw new InvalidValueError('The option retries takes a whole number that is not negative.');
    for (let [attempt, refusals] = [0, 0]; ; ) {
      const session = this.#open(options);
      let whenMoved: (() => Promise<void>) | undefined;
      try {
        const value = await work(session);
        await session.commit();
        return value;
      } catch (error) {
        await session.rollback();
        // A failure that a listener or the user's own code has wrapped is still worth another try.
        const cause = error instanceof SessionStateError ? error.cause : error;
        // A rebalance changes the map many times, which says nothing against the transaction.
        whenMoved = retries > 0 && refusals++ < MOST_REFUSALS ? retryAfter(cause) : undefined;
        // What has been committed, by the work itself or before a listener failed, must not be done twice.
        if (session.hasCommitted || !isTransient(cause) || (!whenMoved && attempt++ >= retries)) throw error;
      } finally {
        await session.close();
      }
      await whenMoved?.();
      await setTimeout(Math.random() * Math.min(1000, 5 * 2 ** Math.max(1, attempt)));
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
    await (await import('./topology/schema.js')).createSchema(this.#runtime);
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
      await (await import('./topology/schema.js')).dropSchema(this.#runtime.topology, this.#runtime.catalog);
    } finally {
      this.#runtime.forget();
    }
  }

  /** The id of the shard that a key's rows are written to. A directory places a new key now. */
  async locate(key: ShardKey): Promise<string> {
    normalizeKey(key);
    return new ShardedBackend(this.#runtime, {}).locate(key);
  }

  /** What only operators need is loaded when they do. */
  async #moves(name: string, options: MoveOptions): Promise<Moves> {
    return new (await import('./admin/moves.js')).Moves(this.#runtime, name, options);
  }

  /** Moves all rows of one key to a shard, while the application runs. It also finishes or undoes a move that was cut short. */
  async moveKey(key: ShardKey, shard: string, options: MoveOptions = {}): Promise<MoveReport> {
    return (await this.#moves('moveKey', options)).moveKey(key, shard);
  }

  /** Lets new shards join, and moves as few keys as it takes to give each shard an even share. */
  async rebalance(options: MoveOptions = {}): Promise<MoveReport> {
    return (await this.#moves('rebalance', options)).share();
  }

  /** Moves every key off a shard, which can then be left out of the configuration unless it is the home shard. */
  async drain(shard: string, options: MoveOptions = {}): Promise<MoveReport> {
    return (await this.#moves('drain', options)).share(shard);
  }

  /** Ends a move that was cut short. Keys that had changed owner stay so, and an unfinished copy is deleted. */
  async cancelMove(options: Omit<MoveOptions, 'dryRun'> = {}): Promise<void> {
    await (await this.#moves('cancelMove', { ...options, dryRun: false })).cancel();
  }

  /** Gives every shard the migrations that it lacks, and lets new shards join. After a failure, a rerun goes on from there. */
  async migrate(migrations: Migrations, options: MigrateOptions = {}): Promise<MigrationReport> {
    this.#runtime.topology.checkOpen();
    const [{ Migrator }, given] = await Promise.all([import('./migrations/migrate.js'), readMigrations(migrations)]);
    return new Migrator(this.#runtime, given, options).run();
  }

  /** The steps that would make the shards as the entities say. Pass the migrations so far, which must all be applied. */
  async generateMigration(migrations: Migrations = []): Promise<MigrationDraft> {
    this.#runtime.topology.checkOpen();
    return (await import('./migrations/generate.js')).generateMigration(
      this.#runtime,
      await readMigrations(migrations),
    );
  }

  /** Reads every shard for drift from the entities, rows on the wrong shard, and copies that differ. It changes nothing. */
  async verify(options: VerifyOptions = {}): Promise<Verification> {
    this.#runtime.topology.checkOpen();
    return (await import('./admin/verify.js')).verify(this.#runtime, options);
  }

  /** Each shard's migrations, rows and largest tenants. It counts every table. */
  async status(options: StatusOptions = {}): Promise<Status> {
    return (await import('./admin/status.js')).status(this.#runtime, options);
  }

  /** Asks each shard and replica once, and gives the figures of its pool. A shard that is down is reported, not thrown. */
  async health(options: HealthOptions = {}): Promise<Health> {
    return (await import('./admin/health.js')).health(this.#runtime.topology, options);
  }

  /** @internal */
  parseKey(text: string): ShardKey {
    return this.#runtime.parseKey(text) as ShardKey;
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
    await closeShards(topology.shards.values());
  }

  /** Closes the cluster at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** Describes a cluster, and checks its entities. Nothing is connected yet. */
export function createCluster(options: ClusterOptions): Cluster {
  return new Cluster(options);
}
