import type { ResolvedChange } from '../lib/query/resolve/writes.js';
import { readBack } from '../lib/session/read-back.js';
import { conjuncts, isCall, rowsOfList } from '../lib/sql/nodes.js';
import type { Expr } from '../lib/sql/tree.js';
import { fetchStrategy } from './fetch.js';
import { changedFields, type Job, type Outcome, type Strategy, setFields } from './job.js';
import { noStrategy } from './none.js';
import { writeWithPreselect } from './preselect.js';
import { canReturn, needsKeys, setsKey } from './requirements.js';
import { writePlainly, writeWithReturning } from './returning.js';

/** With this many loaded objects, naming them all costs about as much as hearing of every row written. */
const MANY_LOADED = 2000;

/** The most rows that the WHERE can match, where it names their keys. */
function mostMatches({ where, mapper, fields }: ResolvedChange): number {
  const isKey = (expr: Expr, key: unknown) => fields.get(expr) === key;
  const bound = (key: unknown) =>
    Math.min(
      ...conjuncts(where).map((term) => {
        if (
          isCall(term, 'eq') &&
          term.args.some((arg) => isKey(arg, key)) &&
          term.args.some((arg) => arg.kind === 'value')
        )
          return 1;
        return term.kind === 'inList' && term.args.some((arg) => isKey(arg, key))
          ? rowsOfList(term.list).length
          : Infinity;
      }),
    );
  return mapper.primaryKey.reduce((most, key) => most * bound(key), 1);
}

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
  return () => (isContested ? writeWithPreselect(job, true) : writeAndReadBack(job));
};
