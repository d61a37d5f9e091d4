import { type Accumulator, accumulator, distinctOnly } from '../../lib/evaluate/accumulators.js';
import type { AggregateFunction } from '../../lib/sql/tree.js';
import { type Key, keyOfValues } from '../../lib/values/keys.js';
import type { Row, SqlType } from '../../lib/values/types.js';
import { checkHeld, type Operator, unary } from './operator.js';

export interface AggregateSpec {
  readonly fn: AggregateFunction;
  readonly type: SqlType;
  /** The position of its argument; -1 counts rows. */
  readonly input: number;
  readonly distinct: boolean;
  /** The input holds each shard's own result, so counts are added up. */
  readonly isPartial: boolean;
}

function start({ fn, type, distinct, isPartial }: AggregateSpec, onHeld: () => void): Accumulator {
  if (fn === 'count' && isPartial) {
    let total = 0;
    return {
      add(count) {
        total += count as number;
      },
      result: () => total,
    };
  }
  return distinct ? distinctOnly(accumulator(fn, type), onHeld) : accumulator(fn, type);
}

/** Groups by the first `keyCount` columns, and gives these and then the aggregates. Without keys there is always one row. */
export function aggregate(input: Operator, keyCount: number, specs: readonly AggregateSpec[]): Operator {
  const detail = [
    keyCount > 0 && `${keyCount} key(s)`,
    ...specs.map(({ fn, distinct }) => (distinct ? `${fn} distinct` : fn)),
  ]
    .filter(Boolean)
    .join(', ');
  return unary(input, 'Aggregate', detail, async function* (batches, run) {
    const groups = new Map<Key, { key: Row; accumulators: Accumulator[] }>();
    let held = 0;
    const onHeld = () => checkHeld(++held, run, 'A distinct aggregate');
    const groupOf = (key: Row) => {
      const id = keyOfValues(key);
      let group = groups.get(id);
      if (!group) {
        group = { key, accumulators: specs.map((spec) => start(spec, onHeld)) };
        checkHeld(groups.set(id, group).size, run, 'Grouping');
      }
      return group;
    };
    if (keyCount === 0) groupOf([]);
    for await (const batch of batches) {
      for (const row of batch) {
        const { accumulators } = groupOf(row.slice(0, keyCount));
        for (let i = 0; i < specs.length; i++) {
          const value = specs[i].input < 0 ? true : row[specs[i].input];
          if (value !== null) accumulators[i].add(value);
        }
      }
    }
    yield Array.from(groups.values(), ({ key, accumulators }) => [...key, ...accumulators.map((one) => one.result())]);
  });
}
