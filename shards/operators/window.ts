import { accumulator } from '../../lib/evaluate/accumulators.js';
import { rowComparator, type SortKey } from '../../lib/evaluate/compare.js';
import type { WindowFunction } from '../../lib/sql/tree.js';
import { groupBy } from '../../lib/support.js';
import { keyOfValues } from '../../lib/values/keys.js';
import type { Row, SqlType } from '../../lib/values/types.js';
import { collect, type Operator, unary } from './operator.js';

export interface WindowSpec {
  readonly fn: WindowFunction;
  readonly type: SqlType;
  /** The position of its argument; -1 for none. */
  readonly input: number;
  readonly distance: number;
  readonly partitionBy: readonly number[];
  readonly orderBy: readonly SortKey[];
}

/** Appends the function's value to each row of one sorted partition. */
function compute(
  { fn, type, input, distance }: WindowSpec,
  rows: readonly Row[],
  compare: (a: Row, b: Row) => number,
): void {
  if (fn === 'rowNumber' || fn === 'lag' || fn === 'lead') {
    for (const [i, row] of rows.entries())
      row.push(fn === 'rowNumber' ? i + 1 : (rows[fn === 'lag' ? i - distance : i + distance]?.[input] ?? null));
    return;
  }
  const running = fn === 'rank' || fn === 'denseRank' ? undefined : accumulator(fn, type);
  for (let start = 0, end = 0, ties = 1; start < rows.length; start = end, ties++) {
    for (; end < rows.length && compare(rows[start], rows[end]) === 0; end++) {
      const value = input < 0 ? true : rows[end][input];
      if (value !== null) running?.add(value);
    }
    const result = running ? running.result() : fn === 'rank' ? start + 1 : ties;
    for (let i = start; i < end; i++) rows[i].push(result);
  }
}

/** Gives its input's columns, and then one for each window function. */
export function windows(input: Operator, specs: readonly WindowSpec[]): Operator {
  return unary(input, 'Window', specs.map(({ fn }) => fn).join(', '), async function* (batches, run) {
    const rows = await collect(batches, run, 'A window function');
    for (const spec of specs) {
      const compare = rowComparator(spec.orderBy);
      for (const partition of groupBy(rows, (row) => keyOfValues(spec.partitionBy.map((index) => row[index]))).values())
        compute(spec, partition.sort(compare), compare);
    }
    yield rows;
  });
}
