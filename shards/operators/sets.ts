import { rowComparator, type SortKey } from '../../lib/evaluate/compare.js';
import { type Key, keyOfValues } from '../../lib/values/keys.js';
import type { Row } from '../../lib/values/types.js';
import { buffered, checkHeld, node, type Operator, unary } from './operator.js';

/** On sorted input, only the rows that tie with the current one are remembered. */
export function distinct(input: Operator, sortedBy: readonly SortKey[] = []): Operator {
  return unary(input, 'Distinct', undefined, async function* (batches, run) {
    const compare = rowComparator(sortedBy);
    const seen = new Set<Key>();
    let last: Row | undefined;
    for await (const batch of batches) {
      yield batch.filter((row) => {
        if (last && compare(last, row) !== 0) seen.clear();
        last = row;
        const isNew = seen.size < seen.add(keyOfValues(row)).size;
        checkHeld(seen.size, run, 'DISTINCT');
        return isNew;
      });
    }
  });
}

export function concatenate(inputs: readonly Operator[]): Operator {
  return {
    async *rows(run) {
      for (const input of inputs) yield* input.rows(run);
    },
    describe: (run) => node(run, 'Append', undefined, inputs),
  };
}

/** The rows of `input` that are among those of `other`, or with `'except'` that are not. */
export function restrict(op: 'intersect' | 'except', input: Operator, other: Operator): Operator {
  return {
    async *rows(run) {
      const members = new Set<Key>();
      for await (const batch of other.rows(buffered(run))) {
        for (const row of batch) members.add(keyOfValues(row));
        checkHeld(members.size, run, `${op}()`);
      }
      for await (const batch of input.rows(run))
        yield batch.filter((row) => members.has(keyOfValues(row)) === (op === 'intersect'));
    },
    describe: (run) => node(run, op === 'intersect' ? 'Intersect' : 'Except', undefined, [input, other]),
  };
}
