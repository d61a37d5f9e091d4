import type { Strategy } from './job.js';
import { writeWithPreselect } from './preselect.js';
import { needsKeys } from './requirements.js';
import { writePlainly } from './returning.js';

/** The write alone. */
export const noStrategy: Strategy = (job) => async () =>
  needsKeys(job) ? { ...(await writeWithPreselect({ ...job, loaded: [] })), sync: 'none' } : writePlainly(job, 'none');
