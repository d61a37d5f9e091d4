import { Line } from '../../lib/session/turns.js';
import { ignore } from '../../lib/support.js';
import type { Topology } from '../topology/topology.js';
import { RecoveryPass, type RecoveryReport } from './recovery-pass.js';

const PERIOD_MS = 30_000;
/** After a failure, a prepared branch may be holding locks. */
const RETRY_MS = 1000;

/** Runs recovery when it is asked for, when the cluster is first used, and from then on periodically. */
export class Recovery {
  readonly #topology: Topology;
  readonly #line = new Line();
  #timer: NodeJS.Timeout | undefined;
  #hasStarted = false;
  #isUrgent = false;

  constructor(topology: Topology) {
    this.#topology = topology;
  }

  /** Shards that share one connection commit as one, and leave nothing to recover. */
  get #isNeeded(): boolean {
    return new Set(Array.from(this.#topology.shards.values(), ({ driver }) => driver.group)).size > 1;
  }

  #pass<T>(work: (pass: RecoveryPass) => Promise<T>): Promise<T> {
    return this.#line.run(async () => work(new RecoveryPass(this.#topology, await this.#topology.load())));
  }

  async recover(): Promise<RecoveryReport> {
    this.#topology.checkOpen();
    if (!this.#isNeeded) return { committed: 0, rolledBack: 0, partial: [] };
    // This pass stands for the first one, so that it is the one to count what there was to do.
    if (!this.#hasStarted) this.#schedule(PERIOD_MS);
    this.#hasStarted = true;
    return this.#pass(async (pass) => {
      await pass.settleBranches();
      await pass.reviewRecords();
      return pass.report();
    });
  }

  /** Settles what can be settled, and leaves the reports to `recover`. */
  settle(): Promise<void> {
    return this.#pass((pass) => pass.settleBranches());
  }

  /** Never fails. Only the first call does anything. */
  start(): Promise<void> | undefined {
    if (this.#hasStarted || !this.#isNeeded) return undefined;
    this.#hasStarted = true;
    return this.#inBackground(false);
  }

  soon(): void {
    this.#isUrgent = true;
    this.#schedule(RETRY_MS);
  }

  async #inBackground(reviews: boolean): Promise<void> {
    const wasUrgent = this.#isUrgent;
    this.#isUrgent = false;
    const isClean = await this.#pass(async (pass) => {
      await pass.settleBranches();
      if (reviews) await pass.reviewRecords();
      return pass.failures.size === 0 && !pass.leftBranches;
    }).catch(ignore);
    this.#isUrgent ||= wasUrgent && !isClean;
    this.#schedule(this.#isUrgent ? RETRY_MS : PERIOD_MS);
  }

  #schedule(delay: number): void {
    clearTimeout(this.#timer);
    if (!this.#topology.isClosed) this.#timer = setTimeout(() => this.#inBackground(!this.#isUrgent), delay).unref();
  }

  /** Resolves once no pass is running. The topology must have been closed, which ends a pass at its next step. */
  stop(): Promise<void> {
    clearTimeout(this.#timer);
    return this.#line.drained();
  }
}
