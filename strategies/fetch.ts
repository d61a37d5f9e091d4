import type { Strategy } from './job.js';
import { writeWithPreselect } from './preselect.js';
import { canReturn, needsKeys, setsKey } from './requirements.js';
import { writeWithReturning } from './returning.js';

/** Asks the database which rows the write matched. RETURNING cannot say which key a row had before. */
export const fetchStrategy: Strategy = (job) => () =>
  canReturn(job) && !needsKeys(job) && !(setsKey(job.change) && job.loaded.length > 0)
    ? writeWithReturning(job)
    : writeWithPreselect(job);
