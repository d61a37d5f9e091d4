import { getOrCreate, ignore } from '../../lib/support.js';
import type { Shard } from '../shard.js';
import type { Stamp } from './records.js';

/** Both clocks, since one can be set back and the other stands still while the machine sleeps. */
export interface Moment {
  readonly steady: number;
  readonly wall: number;
}

export const now = (): Moment => ({ steady: performance.now(), wall: Date.now() });

class Lease {
  version = 0;
  lengthMs = 0;
  /** When the read that gave it was sent. */
  askedAt: Moment = { steady: -Infinity, wall: 0 };
  renewal: Promise<void> | undefined;

  /** How much of it had gone at a moment. It is negative for one that was asked for later. */
  ageAt({ steady, wall }: Moment): number {
    const age = steady - this.askedAt.steady;
    return age <= 0 ? age : Math.max(age, wall - this.askedAt.wall);
  }
}

/**
 * What each shard last said of the map's version. A mover ends the giving of leases and waits for the last one to run
 * out before it changes anything, so while a lease lasts the shard need not be asked.
 */
export class Leases {
  readonly #longestMs: number;
  readonly #read: (shard: Shard) => Promise<Stamp>;
  readonly #held = new Map<Shard, Lease>();

  constructor(longestMs: number, read: (shard: Shard) => Promise<Stamp>) {
    this.#longestMs = longestMs;
    this.#read = read;
  }

  #of(shard: Shard): Lease {
    return this.#held.get(shard) ?? getOrCreate(this.#held, shard, () => new Lease());
  }

  grant(shard: Shard, { version, leaseMs }: Stamp, askedAt: Moment): void {
    const lease = this.#of(shard);
    if (askedAt.steady < lease.askedAt.steady) return;
    Object.assign(lease, { version, askedAt, lengthMs: Math.min(leaseMs, this.#longestMs) });
  }

  #renew(shard: Shard, lease: Lease): Promise<void> {
    if (lease.renewal) return lease.renewal;
    const askedAt = now();
    lease.renewal = this.#read(shard)
      .then((stamp) => this.grant(shard, stamp, askedAt))
      .finally(() => {
        lease.renewal = undefined;
      });
    return lease.renewal;
  }

  /** The version that governs the shard's rows now. A lease in use is renewed in the background, so that no statement waits. */
  versionOn(shard: Shard): number | Promise<number> {
    const lease = this.#of(shard);
    const moment = now();
    const age = lease.ageAt(moment);
    if (age >= lease.lengthMs) return this.#asOf(shard, lease, moment, true);
    if (age > lease.lengthMs / 2 && !lease.renewal) this.#renew(shard, lease).catch(ignore);
    return lease.version;
  }

  /** Asks the shard, whatever lease there is. */
  ask(shard: Shard): Promise<number> {
    return this.#asOf(shard, this.#of(shard), now(), false);
  }

  async #asOf(shard: Shard, lease: Lease, moment: Moment, trustsLease: boolean): Promise<number> {
    do await this.#renew(shard, lease);
    while (lease.ageAt(moment) > (trustsLease ? lease.lengthMs : 0));
    return lease.version;
  }

  forget(): void {
    this.#held.clear();
  }
}
