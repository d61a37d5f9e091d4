import { setTimeout } from 'node:timers/promises';
import { crypto } from '../../lib/crypto.js';
import { throwIfAborted } from '../../lib/engines/failures.js';
import { TopologyError } from '../../lib/errors.js';
import { ignore } from '../../lib/support.js';
import { apartOn, inOwnTransaction } from '../commit/transaction.js';
import type { Shard } from '../shard.js';
import { META } from '../topology/own-tables.js';
import { patiently } from '../topology/publishing.js';
import { closeFence, type Run, readValues, writeValues } from '../topology/records.js';
import { createMissing, withSchemaLock } from '../topology/schema-lock.js';

const BEAT_MS = 250;
/** A claim whose beat has not changed for this long is taken over. Its holder, if it lives, fails at its next step. */
const SILENCE_MS = 2000;

const claimOn = async (home: Shard, run: Run, lock = false): Promise<string> =>
  (await readValues(home, run, ['claim'], lock)).get('claim') ?? '';

/** The right to move keys or to migrate, which one run in the cluster has at a time. It is a row on the home shard. */
export class Claim {
  readonly id = crypto().randomBytes(8).toString('hex');
  readonly #home: Shard;
  #beats = 0;

  private constructor(home: Shard) {
    this.#home = home;
  }

  /** Gives a database that is no cluster's yet the row that claimants lock. */
  static prepare(home: Shard): Promise<void> {
    return withSchemaLock(home, async (run, tables) => {
      await createMissing(home, run, [META], tables);
      if (!(await readValues(home, run, ['claim'])).has('claim')) await writeValues(home, run, { claim: '' });
    });
  }

  /** Waits for as long as another run is alive. */
  static async hold<T>(home: Shard, signal: AbortSignal | undefined, work: (claim: Claim) => Promise<T>): Promise<T> {
    const claim = new Claim(home);
    await claim.#take(signal);
    const over = new AbortController();
    const beating = (async () => {
      for (;;) {
        await setTimeout(BEAT_MS, undefined, { signal: over.signal });
        await claim.#write(`${claim.id} ${++claim.#beats}`).catch(ignore);
      }
    })().catch(ignore);
    try {
      return await work(claim);
    } finally {
      over.abort();
      await beating;
      await claim.#write('').catch(ignore);
    }
  }

  async #take(signal: AbortSignal | undefined): Promise<void> {
    const home = this.#home;
    for (let [last, since] = ['', 0]; ; await setTimeout(50)) {
      throwIfAborted(signal);
      const seen = await claimOn(home, apartOn(home));
      if (seen !== last) [last, since] = [seen, performance.now()];
      if (seen !== '' && performance.now() - since < SILENCE_MS) continue;
      const take = async (run: Run) => {
        await closeFence(home, run);
        if ((await claimOn(home, run, true)) !== seen) return false;
        await writeValues(home, run, { claim: `${this.id} 0` });
        return true;
      };
      if (await patiently(home, take, signal)) return;
    }
  }

  #write(text: string): Promise<void> {
    const home = this.#home;
    return inOwnTransaction(home, {}, async (transaction) => {
      const run: Run = (prepared) => transaction.run(home, prepared);
      await this.check(run);
      await writeValues(home, run, { claim: text });
    });
  }

  /** Inside a transaction on the home shard, which then keeps others from taking over. */
  async check(run: Run): Promise<void> {
    if (!(await claimOn(this.#home, run, true)).startsWith(this.id)) throw takenOver();
  }
}

export function takenOver(): TopologyError {
  return new TopologyError(
    'Another process has taken over, because this one seemed to have died. Nothing is lost. Run this again when that one is done.',
  );
}
