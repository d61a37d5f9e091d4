import { rowComparator, type SortKey } from '../../lib/evaluate/compare.js';
import type { Row } from '../../lib/values/types.js';
import { BATCH_ROWS, checkHeld, type Operator, unary } from './operator.js';

/** With `keep`, only about that many rows are ever held. */
export function sort(input: Operator, keys: readonly SortKey[], keep = Infinity): Operator {
  return unary(input, 'Sort', Number.isFinite(keep) ? `first ${keep}` : undefined, async function* (batches, run) {
    const compare = rowComparator(keys);
    const rows: Row[] = [];
    const trim = () => {
      rows.sort(compare);
      if (rows.length > keep) rows.length = keep;
    };
    for await (const batch of batches) {
      for (const row of batch) if (rows.push(row) >= keep * 2 + BATCH_ROWS) trim();
      checkHeld(Math.min(rows.length, keep), run, 'Sorting');
    }
    trim();
    yield rows;
  });
}
