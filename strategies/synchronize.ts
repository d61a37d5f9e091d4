import type { Synchronize } from '../lib/session/backend.js';
import { actingKeys, followOnDelete } from '../lib/session/on-delete.js';
import { autoStrategy } from './auto.js';
import { evaluateStrategy } from './evaluate.js';
import { fetchStrategy } from './fetch.js';
import type { Job, Outcome } from './job.js';
import { noStrategy } from './none.js';

const STRATEGIES = { auto: autoStrategy, evaluate: evaluateStrategy, fetch: fetchStrategy };

/** The entities whose rows ON DELETE can reach from this one. */
function reachedByDelete({ backend, change }: Job): Set<Job['change']['mapper']> {
  const reached = new Set([change.mapper]);
  if (change.kind === 'delete')
    for (const mapper of reached) for (const key of actingKeys(backend, mapper)) reached.add(key.child);
  return reached;
}

/** Prepares one shard's part of a bulk write. It throws here, before any write, if the strategy cannot keep its promise. */
export function prepareWrite(job: Job, synchronize: Synchronize): () => Promise<Outcome> {
  const { change, effects, link, loaded } = job;
  const write = (synchronize === false ? noStrategy : STRATEGIES[synchronize])(job);
  return async () => {
    const outcome = await write();
    if (outcome.rowCount === 0) return outcome;
    if (synchronize === false) for (const mapper of reachedByDelete(job)) effects.markStale(mapper, link.id);
    else if (change.kind === 'delete')
      await followOnDelete(
        job,
        change.mapper,
        loaded.filter((state) => effects.deleted.has(state)),
        'loaded',
      );
    return outcome;
  };
}
