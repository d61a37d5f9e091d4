import { SmallMap } from '../../lib/small-collections.js';
import { getOrCreate } from '../../lib/support.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { Reach } from './reach.js';

export class Trace {
  readonly reach = new Reach();
  /** The newest map under which the transaction is known to be sound here. */
  layout: Layout;
  /** Its reads see the shard as it was when they began. */
  hasSnapshot = false;

  constructor(layout: Layout) {
    this.layout = layout;
  }
}

/** What a transaction relies on, on each shard, and a change of the map may take from it. */
export class Footprint {
  readonly traces = new SmallMap<Shard, Trace>();

  on(shard: Shard, layout: Layout): Trace {
    return getOrCreate(this.traces, shard, () => new Trace(layout));
  }

  isOlderThan(layout: Layout): boolean {
    if (this.traces.size === 0) return false;
    for (const trace of this.traces.values()) if (trace.layout !== layout) return true;
    return false;
  }
}
