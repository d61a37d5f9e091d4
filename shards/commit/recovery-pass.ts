import { setTimeout } from 'node:timers/promises';
import { fanOut } from '../../lib/fan-out.js';
import { groupBy } from '../../lib/support.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { isRetired } from '../topology/shard-map.js';
import type { Topology } from '../topology/topology.js';
import { type Branch, preparedOn } from './names.js';
import {
  type CommitRecord,
  deleteRecords,
  KEEP_RECORDS_MS,
  RECORDS_PER_READ,
  recordedAmong,
  recordsAfter,
  type Verdict,
  verdictOn,
} from './records.js';
import { settleApart } from './transaction.js';

/** A commit that reached some of its shards and will never reach the others. */
export interface PartialCommit {
  readonly id: string;
  readonly startedAt: Date;
  /** The shards that have its writes. */
  readonly committed: readonly string[];
  /** The shards that lack them. */
  readonly uncommitted: readonly string[];
}

/** What `cluster.recover` resolves to. */
export interface RecoveryReport {
  /** How many unfinished commits it completed. */
  readonly committed: number;
  /** How many it undid. */
  readonly rolledBack: number;
  /** Each is reported once. */
  readonly partial: readonly PartialCommit[];
}

const SHARDS_AT_ONCE = 8;
/** MariaDB keeps a branch for its connection until it has noticed that this is gone. */
const PAUSES_BEFORE_SETTLING_MS = [0, 20, 100, 500];

/** One look at every shard for commits that were left unfinished. A shard that fails does not stop the work on the others. */
export class RecoveryPass {
  /** It met a commit whose outcome it could not learn. */
  leftBranches = false;
  readonly failures = new Map<Shard, unknown>();
  readonly #topology: Topology;
  readonly #layout: Layout;
  readonly #settled = { committed: 0, rolledBack: 0 };
  readonly #partial: CommitRecord[] = [];
  readonly #reports: PartialCommit[] = [];

  constructor(topology: Topology, layout: Layout) {
    this.#topology = topology;
    this.#layout = layout;
  }

  /** Undefined when the shard does not answer. */
  async #on<T>(shard: Shard | undefined, work: (shard: Shard) => Promise<T>): Promise<T | undefined> {
    if (!shard || this.failures.has(shard)) return undefined;
    try {
      await this.#topology.verify(shard);
      return await work(shard);
    } catch (error) {
      this.failures.set(shard, error);
      return undefined;
    }
  }

  #shard(id: string): Shard | undefined {
    return this.#topology.shards.get(id);
  }

  async #branchesOn(shard: Shard | undefined): Promise<Branch[] | undefined> {
    if (shard && !shard.engine.dialect.preparedBranches) return [];
    return this.#on(shard, (own) => preparedOn(this.#layout, own));
  }

  /** A commit is dead only if every shard that could hold its decision says so. */
  async #verdict(id: string, branches: readonly Branch[]): Promise<Verdict> {
    const slot = branches.find(({ deciderSlot }) => deciderSlot !== undefined)?.deciderSlot;
    // The decider may have joined since this process read the map.
    const record = await this.#on(branches[0].shard, (own) => this.#topology.readRecord(own));
    const candidates = (record?.map.members ?? [])
      .filter((member) =>
        slot === undefined ? this.#shard(member.id) || !isRetired(member, this.#layout.map.home) : member.slot === slot,
      )
      .map((member) => this.#shard(member.id))
      .filter((shard) => !branches.some((branch) => branch.shard === shard));
    for (const shard of candidates)
      if ((await this.#on(shard, (own) => recordedAmong(own, [id])))?.has(id)) return 'committed';
    let verdict: Verdict = candidates.length > 0 ? 'dead' : 'running';
    for (const shard of candidates) {
      const found = await this.#on(shard, (own) => verdictOn(own, id));
      if (found === 'committed') return found;
      if (found !== 'dead') verdict = 'running';
    }
    return verdict;
  }

  /** Whether this pass was the one to end the branch. */
  async #settle({ shard, name }: Branch, keep: boolean): Promise<boolean> {
    let failure: unknown;
    for (const pause of PAUSES_BEFORE_SETTLING_MS) {
      await setTimeout(pause);
      try {
        await settleApart(shard, name, keep);
        return true;
      } catch (error) {
        failure = error;
      }
      if (!(await this.#branchesOn(shard))?.some((branch) => branch.name === name)) return false;
    }
    if (!shard.dialect.preparedBranches?.isHeld((failure as Error).cause)) this.failures.set(shard, failure);
    return false;
  }

  async settleBranches(): Promise<void> {
    const listed = await fanOut([...this.#layout.current], SHARDS_AT_ONCE, (shard) => this.#branchesOn(shard));
    for (const [id, branches] of groupBy(
      listed.flatMap((some) => some ?? []),
      (branch) => branch.commitId,
    )) {
      const verdict = await this.#verdict(id, branches);
      this.leftBranches ||= verdict === 'running';
      if (verdict === 'running') continue;
      const ended = await Promise.all(branches.map((branch) => this.#settle(branch, verdict === 'committed')));
      if (ended.includes(true)) this.#settled[verdict === 'committed' ? 'committed' : 'rolledBack']++;
    }
  }

  /** Finds the partial commits, and clears the old records of the complete ones. */
  async reviewRecords(): Promise<void> {
    for (const shard of this.#layout.current) {
      await this.#on(shard, async () => {
        for (let after = '', isLast = false; !isLast; ) {
          const records = await recordsAfter(shard, after);
          const spent = [
            ...(await this.#complete(
              shard,
              records.filter(({ decider }) => decider === shard.id),
            )),
            ...(await this.#outlived(records.filter(({ decider }) => decider !== shard.id))),
          ];
          await deleteRecords(
            shard,
            spent.filter(({ createdAt }) => createdAt < Date.now() - KEEP_RECORDS_MS).map(({ id }) => id),
          );
          [after, isLast] = [records.at(-1)?.id ?? '', records.length < RECORDS_PER_READ];
        }
      });
    }
  }

  /** The decisions that no shard still needs. The branches are listed after these were read, so none can come later. */
  async #complete(shard: Shard, decisions: readonly CommitRecord[]): Promise<CommitRecord[]> {
    const open = new Set<CommitRecord>();
    const missing = new Map<CommitRecord, string[]>();
    for (const id of new Set(decisions.flatMap(({ prepared }) => prepared))) {
      const branches = await this.#branchesOn(this.#shard(id));
      const waiting = branches && new Set(branches.map(({ commitId }) => commitId));
      for (const record of decisions)
        if (record.prepared.includes(id) && (waiting?.has(record.id) ?? true)) open.add(record);
    }
    for (const id of new Set(decisions.flatMap(({ followers }) => followers))) {
      const expected = decisions.filter(({ followers }) => followers.includes(id));
      const found = await this.#on(this.#shard(id), (own) =>
        recordedAmong(
          own,
          expected.map((record) => record.id),
        ),
      );
      for (const record of expected.filter((candidate) => !found?.has(candidate.id))) {
        const verdict = await this.#on(this.#shard(id), (own) => verdictOn(own, record.id));
        if (verdict === 'dead') missing.set(record, [...(missing.get(record) ?? []), id]);
        else if (verdict !== 'committed') open.add(record);
      }
    }
    // Another recovery may have cleared a decision, and then its followers' records.
    const standing = await recordedAmong(
      shard,
      [...missing.keys()].map(({ id }) => id),
    );
    for (const [record, uncommitted] of missing) {
      if (open.has(record) || !standing.has(record.id)) continue;
      const committed = [record.decider, ...record.followers, ...record.prepared].filter(
        (id) => !uncommitted.includes(id),
      );
      this.#partial.push(record);
      this.#reports.push({ id: record.id, startedAt: new Date(record.createdAt), committed, uncommitted });
    }
    return decisions.filter((record) => !open.has(record) && !missing.has(record));
  }

  /** A follower's record goes only after its decision, beside which its absence would read as a partial commit. */
  async #outlived(records: readonly CommitRecord[]): Promise<CommitRecord[]> {
    const outlived: CommitRecord[] = [];
    for (const [decider, some] of groupBy(records, (record) => record.decider)) {
      const standing = await this.#on(this.#shard(decider), (own) =>
        recordedAmong(
          own,
          some.map(({ id }) => id),
        ),
      );
      if (standing) outlived.push(...some.filter(({ id }) => !standing.has(id)));
    }
    return outlived;
  }

  /** Hands the partial commits over, after which their records are not needed. If one cannot be cleared, it is reported again. */
  async report(): Promise<RecoveryReport> {
    for (const failure of this.failures.values()) throw failure;
    for (const { id, decider } of this.#partial)
      await this.#on(this.#shard(decider), (own) => deleteRecords(own, [id]));
    return { ...this.#settled, partial: this.#reports };
  }
}
