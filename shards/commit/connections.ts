import type { Isolation, RawResult, RunOptions } from '../../lib/engines/engine.js';
import { SessionStateError } from '../../lib/errors.js';
import type { ShardLink } from '../../lib/session/backend.js';
import { LazySet, SmallMap } from '../../lib/small-collections.js';
import type { Query } from '../../lib/sql/tree.js';
import { getOrCreate, present, settleAll } from '../../lib/support.js';
import { Footprint } from '../moves/footprint.js';
import { type Prepared, preparedText } from '../prepared.js';
import type { Shard } from '../shard.js';
import type { Topology } from '../topology/topology.js';
import { type CommitMode, commitAll, commitAlone } from './commit.js';
import { branchName, newCommitId } from './names.js';
import type { Recovery } from './recovery.js';
import { Transaction } from './transaction.js';

/** What the connections of all sessions share. */
export interface Commons {
  readonly topology: Topology;
  readonly commit: CommitMode;
  readonly recovery: Recovery;
  readonly maxMergeRows: number;
  /** The sessions that hold connections, which closing the cluster rolls back. */
  readonly busy: Set<Connections>;
}

export interface ConnectionSettings {
  readonly isolation: Isolation | undefined;
  readonly onBegin: ((shard: Shard, run: (prepared: Prepared) => Promise<RawResult>) => Promise<void>) | undefined;
}

/** What a commit must get past, so that it writes to no shard that has lost its keys. */
export interface Fence {
  pass(): Promise<void>;
  /** SQL that stands in for `pass` in the round trip of a lone transaction's COMMIT. */
  guardFor(transaction: Transaction): string | undefined;
}

interface Held {
  readonly transaction: Promise<Transaction>;
  /** What the transaction must do before the next statement. */
  ready: Promise<unknown>;
  /** The shards that `onBegin` has run for, and inside how many savepoints. */
  readonly greeted: Map<Shard, number>;
}

const savepointName = (depth: number): string => `shardwise_${depth}`;

/** One session's transactions: none until it writes or locks on a shard, and then one for each database. */
export class Connections {
  failure: unknown;
  writeCount = 0;
  depth = 0;
  footprint = new Footprint();
  readonly #commons: Commons;
  readonly #settings: ConnectionSettings;
  readonly #held = new SmallMap<object, Held>();
  readonly #open = new SmallMap<object, Transaction>();
  readonly #streams = new LazySet<Transaction>();
  #commitId: string | undefined;

  constructor(commons: Commons, settings: ConnectionSettings) {
    this.#commons = commons;
    this.#settings = settings;
  }

  get takesSnapshots(): boolean {
    const { isolation } = this.#settings;
    return isolation !== undefined && isolation !== 'read committed';
  }

  /** A session that has written would not find its own writes on a replica. */
  get mayUseReplicas(): boolean {
    return this.writeCount === 0 && this.#held.size === 0 && !this.#settings.isolation && !this.#settings.onBegin;
  }

  transactionOn(shard: Shard): Transaction | undefined {
    return this.#open.get(shard.driver.group);
  }

  get transactions(): Transaction[] {
    return [...this.#open.values()];
  }

  /** The engines differ in what a failed statement leaves of its transaction, so none is trusted after one. */
  async #guarded<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      this.failure ??= error;
      throw error;
    }
  }

  readonly #idOfCommit = (): string => {
    this.#commitId ??= newCommitId();
    return this.#commitId;
  };

  /** XA costs a round trip, which a session's first transaction is spared if every other shard could prepare beside it. */
  #branchFor(shard: Shard): string | undefined {
    if (shard.dialect.capabilities.twoPhase !== 'namedAtBegin') return undefined;
    const layout = present(this.#commons.topology.current);
    const mayDecide =
      this.#held.size === 0 && layout.current.every(({ dialect }) => dialect.capabilities.twoPhase !== 'none');
    return mayDecide ? undefined : branchName(layout, this.#idOfCommit(), shard);
  }

  async #begin(shard: Shard, write: boolean, options: RunOptions, branch: string | undefined): Promise<Transaction> {
    const { maxMergeRows, busy, topology } = this.#commons;
    const transaction = await Transaction.connect(shard, 'transaction', options, maxMergeRows);
    try {
      await transaction.begin(this.#settings.isolation, write, options, branch);
      topology.checkOpen();
    } catch (error) {
      await transaction.rollback();
      throw error;
    }
    this.#open.set(shard.driver.group, transaction);
    busy.add(this);
    return transaction;
  }

  /** The shard's transaction, begun if need be, with the session's savepoints set. */
  async enter(shard: Shard, write: boolean, signal: AbortSignal | undefined, forDdl = false): Promise<Transaction> {
    const { onBegin } = this.#settings;
    await this.#commons.topology.verify(shard);
    if (this.failure)
      throw new SessionStateError('A statement failed in this transaction. Call session.rollback().', {
        cause: this.failure,
      });
    const options = { signal, owner: this };
    const { group } = shard.driver;
    const held = getOrCreate(this.#held, group, () => ({
      // An XA transaction takes no DDL.
      transaction: this.#begin(shard, write, options, forDdl ? undefined : this.#branchFor(shard)),
      ready: Promise.resolve(),
      greeted: new Map(),
    }));
    const transaction = await held.transaction.catch((error) => {
      if (this.#held.get(group) === held) this.#held.delete(group);
      throw error;
    });
    const needsGreeting = () => onBegin !== undefined && !held.greeted.has(shard);
    if (!(write && !transaction.isWritable) && !needsGreeting() && transaction.savepoints >= this.depth)
      return held.ready.then(() => transaction);
    const preparing = held.ready.then(async () => {
      if (write && !transaction.isWritable) await transaction.makeWritable(options);
      if (needsGreeting()) {
        held.greeted.set(shard, transaction.savepoints);
        await onBegin?.(shard, (prepared) => transaction.run(shard, prepared, options));
      }
      while (transaction.savepoints < this.depth)
        await transaction.control({ kind: 'savepoint', name: savepointName(++transaction.savepoints) }, options);
    });
    held.ready = preparing.catch(() => undefined);
    await this.#guarded(preparing);
    return transaction;
  }

  /** After this, each shard's dialect is its server's own. */
  async verifyAll(shards: readonly Shard[]): Promise<void> {
    await settleAll(shards.flatMap((shard) => this.#commons.topology.verify(shard) ?? []));
  }

  /** Begins in one order for all sessions, so that those that lock the same shards at once cannot deadlock. */
  async enterAll(shards: readonly Shard[], signal: AbortSignal | undefined): Promise<void> {
    for (const shard of this.#commons.topology.inLockOrder(shards)) await this.enter(shard, true, signal);
  }

  async run(shard: Shard, prepared: Prepared, writes: boolean, signal: AbortSignal | undefined): Promise<RawResult> {
    const transaction = await this.enter(shard, writes, signal, prepared.kind === 'ddl');
    if (writes) this.writeCount++;
    const given = await this.#guarded(transaction.send(shard, prepared, { signal, owner: this }));
    const wasWritten = transaction.written.has(shard);
    if (writes) transaction.written.add(shard);
    const result = prepared.finish(given);
    // A write that matched no row has nothing to lose, so it does not make a commit span shards.
    if (!wasWritten && result.rowCount === 0 && !prepared.sql.raw) transaction.written.delete(shard);
    return result;
  }

  link(shard: Shard, signal: AbortSignal | undefined, kind?: Prepared['kind']): ShardLink {
    return {
      id: shard.id,
      get dialect() {
        return shard.dialect;
      },
      run: (node, own) =>
        this.run(shard, shard.prepare(node, own ?? kind), node.kind !== 'select' && node.kind !== 'set', signal),
      runInternal: (sql) => this.run(shard, preparedText(sql, 'internal'), false, signal),
    };
  }

  needsTransaction(shard: Shard): boolean {
    return (
      this.#settings.isolation !== undefined ||
      this.#settings.onBegin !== undefined ||
      this.#held.has(shard.driver.group)
    );
  }

  /** A plain read takes no BEGIN, and holds a connection only while it runs. */
  async read(shard: Shard, query: Query, { signal, parallel }: RunOptions): Promise<RawResult> {
    const checking = this.#commons.topology.verify(shard);
    if (checking) await checking;
    return this.readPrepared(shard, shard.prepare(query), { signal, parallel });
  }

  /** The shard must have been verified. */
  async readPrepared(shard: Shard, prepared: Prepared, { signal, parallel }: RunOptions): Promise<RawResult> {
    if (this.needsTransaction(shard)) return this.run(shard, prepared, false, signal);
    const { sql, bigIntegers } = prepared;
    return prepared.finish(
      await shard.send(prepared.kind, sql, () =>
        shard.driver.query(sql, { signal, parallel, bigIntegers, owner: this }),
      ),
    );
  }

  holdStream(transaction: Transaction): void {
    this.#streams.add(transaction);
    this.#commons.busy.add(this);
  }

  async endStream(transaction: Transaction): Promise<void> {
    await transaction.rollback();
    this.#streams.delete(transaction);
    this.#leaveIfIdle();
  }

  #leaveIfIdle(): void {
    if (this.#open.size === 0 && this.#streams.size === 0) this.#commons.busy.delete(this);
  }

  /** Savepoints are set on a shard only when a statement goes there. */
  beginSavepoint(): void {
    this.depth++;
  }

  async endSavepoint(keep: boolean): Promise<void> {
    const depth = this.depth--;
    const name = savepointName(depth);
    const { failure } = this;
    if (!keep) this.failure = undefined;
    for (const [group, transaction] of this.#open) {
      if (transaction.savepoints < depth) continue;
      transaction.savepoints = depth - 1;
      transaction.provisional = keep
        ? transaction.provisional.map((claim) => Object.assign(claim, { depth: Math.min(claim.depth, depth - 1) }))
        : transaction.provisional.filter((claim) => claim.depth < depth);
      const greeted = this.#held.get(group)?.greeted;
      for (const [shard, at] of greeted ?? [])
        if (at >= depth) keep ? greeted?.set(shard, depth - 1) : greeted?.delete(shard);
      try {
        if (!keep) await transaction.control({ kind: 'rollbackTo', name });
        await transaction.control({ kind: 'release', name });
      } catch (error) {
        this.failure ??= failure ?? error;
      }
    }
    if (this.failure) throw this.failure;
  }

  #takeAll(): Transaction[] {
    const { transactions } = this;
    this.#held.clear();
    this.#open.clear();
    return transactions;
  }

  async #passFence(fence: Fence): Promise<void> {
    const [only, other] = this.#open.values();
    const guard = !other && only.written.size > 0 ? fence.guardFor(only) : undefined;
    if (guard === undefined || !(await commitAlone(only, () => only.commitIf(guard)))) return fence.pass();
    this.#commitId = undefined;
    this.#takeAll();
    this.#leaveIfIdle();
  }

  async commit(fence: Fence): Promise<void> {
    try {
      if (this.#open.size > 0) await this.#guarded(this.#passFence(fence));
    } catch (error) {
      await this.#rollBackAll();
      throw error;
    } finally {
      this.#forgetFootprint();
    }
    if (this.#open.size === 0) return;
    const { topology, commit: mode, recovery } = this.#commons;
    const settings = {
      mode,
      layout: present(topology.current),
      id: this.#idOfCommit,
      leaveToRecovery: () => recovery.soon(),
    };
    const order = topology.inLockOrder(this.transactions.map(({ shard }) => shard));
    const transactions = this.#takeAll().sort((a, b) => order.indexOf(a.shard) - order.indexOf(b.shard));
    try {
      await this.#guarded(commitAll(transactions, settings));
    } finally {
      this.#commitId = undefined;
      await Promise.all(transactions.map((transaction) => transaction.rollback()));
      this.#leaveIfIdle();
    }
  }

  async rollback(): Promise<void> {
    this.failure = undefined;
    this.depth = 0;
    this.#forgetFootprint();
    if (this.#held.size > 0) await this.#rollBackAll();
  }

  #forgetFootprint(): void {
    if (this.footprint.traces.size > 0) this.footprint = new Footprint();
  }

  async #rollBackAll(): Promise<void> {
    this.#commitId = undefined;
    await Promise.allSettled(Array.from(this.#held.values(), (held) => held.transaction));
    await Promise.all(this.#takeAll().map((transaction) => transaction.rollback()));
    this.#leaveIfIdle();
  }

  /** Also ends the streams that were left open. */
  async close(): Promise<void> {
    await this.rollback();
    for (const stream of [...this.#streams]) await this.endStream(stream);
  }
}
