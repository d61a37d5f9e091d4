import type { AggregateFunction } from '../sql/tree.js';
import { formatDecimal, toDecimal, truncate } from '../values/decimal.js';
import { type Key, keyOfValue } from '../values/keys.js';
import type { SqlType } from '../values/types.js';
import { finiteNumber, wholeNumber } from './arithmetic.js';
import { comparatorFor } from './compare.js';

/** Takes the values of one group that are not NULL. */
export interface Accumulator {
  add(value: unknown): void;
  result(): unknown;
}

function counter(): Accumulator {
  let count = 0;
  return { add: () => void count++, result: () => count };
}

/** Carries the rounding error along, so that the order of the shards matters as little as it can. */
function realSum(): Accumulator {
  let [total, lost, empty] = [0, 0, true];
  return {
    add(value) {
      const term = value as number;
      const next = total + term;
      lost += Math.abs(total) >= Math.abs(term) ? total - next + term : term - next + total;
      [total, empty] = [next, false];
    },
    result: () => (empty ? null : finiteNumber(total + lost)),
  };
}

function exactSum(type: SqlType): Accumulator {
  let total: ReturnType<typeof toDecimal> | undefined;
  return {
    add(value) {
      total = total ? total.plus(toDecimal(value)) : toDecimal(value);
    },
    result() {
      if (!total) return null;
      return type.name === 'decimal' ? formatDecimal(total, type.scale) : wholeNumber(truncate(total), type);
    },
  };
}

function extreme(type: SqlType, sign: number): Accumulator {
  const compare = comparatorFor(type);
  let best: unknown = null;
  return {
    add(value) {
      if (best === null || compare(value, best) * sign > 0) best = value;
    },
    result: () => best,
  };
}

/** `type` is the type of the result. */
export function accumulator(fn: AggregateFunction, type: SqlType): Accumulator {
  if (fn === 'count') return counter();
  if (fn === 'sum') return type.name === 'real' ? realSum() : exactSum(type);
  return extreme(type, fn === 'max' ? 1 : -1);
}

/** Lets each value through once. `onNew` is told of each value that must be remembered. */
export function distinctOnly(inner: Accumulator, onNew: () => void): Accumulator {
  const seen = new Set<Key>();
  return {
    add(value) {
      const key = keyOfValue(value);
      if (seen.has(key)) return;
      onNew();
      seen.add(key);
      inner.add(value);
    },
    result: () => inner.result(),
  };
}
