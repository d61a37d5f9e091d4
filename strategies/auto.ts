import { readBack } from '../lib/session/read-back.js';
import { fetchStrategy } from './fetch.js';
import { changedFields, type Job, type Outcome, type Strategy, setFields } from './job.js';
import { matchesAtMost, mostMatches } from './match-bounds.js';
import { noStrategy } from './none.js';
import { writeWithPreselect } from './preselect.js';
import { canReturn, needsKeys, setsKey } from './requirements.js';
import { writePlainly, writeWithReturning } from './returning.js';

/** With this many loaded objects, naming them all costs about as much as hearing of every row written. */
const MANY_LOADED = 2000;
/** Hearing of so many written rows costs what reading one back by its key does. */
const ROWS_PER_LOOKUP = 4;

/** The write, and then a look at the loaded rows. It is exact whatever other connections did, since it reads the result. */
async function writeAndReadBack(job: Job): Promise<Outcome> {
  const outcome = await writePlainly(job, 'none');
  if (outcome.rowCount === 0) return outcome;
  await readBack(job.link, job.loaded, (mapper) => changedFields(job.change, mapper), job.effects);
  return { ...outcome, sync: 'select' };
}

/** Exact like `fetch`, but its cost follows the loaded objects when they are few. */
export const autoStrategy: Strategy = (job) => {
  const { change, loaded, link, returns } = job;
  if (loaded.length === 0) return noStrategy(job);
  const isFew = loaded.length < MANY_LOADED;
  if (
    !isFew ||
    returns ||
    needsKeys(job) ||
    setsKey(change) ||
    (canReturn(job) && mostMatches(change) <= Math.max(100, loaded.length))
  )
    return fetchStrategy(job);
  if (link.dialect.capabilities.filteredReturning) return () => writeWithReturning(job, true);
  // An unflushed change gives way only if its row was matched, which reading the result cannot tell.
  const set = setFields(change);
  const isContested =
    loaded.some(
      (state) =>
        state.original &&
        (state.mapper.version || set.some(({ index }) => state.original?.has(index))) &&
        state.hasChanges,
    ) || loaded.some((state) => state.relinked?.size);
  return async () => {
    // Without a network in between, a look at an index costs less than a wrong guess.
    const isSmall =
      link.dialect.capabilities.inProcess && (await matchesAtMost(job, 100 + ROWS_PER_LOOKUP * loaded.length));
    if (isSmall) return fetchStrategy(job)();
    return isContested ? writeWithPreselect(job, true) : writeAndReadBack(job);
  };
};
