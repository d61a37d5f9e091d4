import assert from 'node:assert/strict';
import { inspect as show } from 'node:util';
import { ShardwiseError, UnsupportedQueryError } from 'shardwise';

const textOf = (row) => show(row, { depth: 5, sorted: true, breakLength: Infinity });

export function comparable(rows, isOrdered) {
  const texts = rows.map(textOf);
  return isOrdered ? texts : texts.sort();
}

/** The rows, or the error that a user would get. */
export async function outcomeOf(work) {
  try {
    return { rows: await work() };
  } catch (error) {
    if (!(error instanceof ShardwiseError)) throw error;
    return { error };
  }
}

/** Counts how a run's cases ended. A wrong answer is never counted: it fails the run. */
export class Tally {
  right = 0;
  refused = 0;
  /** One database reports an error for them too, such as an overflow. */
  invalid = 0;
  nonEmpty = 0;

  async check(expected, actual, isOrdered, describe) {
    if (expected.error) {
      assert.notEqual(expected.error.code, 'DATABASE', expected.error.message);
      this.invalid++;
    } else if (actual.error instanceof UnsupportedQueryError) this.refused++;
    else {
      try {
        if (actual.error) throw actual.error;
        assert.deepEqual(comparable(actual.rows, isOrdered), comparable(expected.rows, isOrdered));
      } catch (error) {
        throw new Error(`${error.message}\n${error.cause?.message ?? ''}\n${await describe()}`);
      }
      this.right++;
      if (expected.rows.length > 0) this.nonEmpty++;
    }
  }

  get total() {
    return this.right + this.refused + this.invalid;
  }

  toString() {
    return `${this.total} cases: ${this.right} right (${this.nonEmpty} with rows), ${this.refused} refused, ${this.invalid} errors on one database too`;
  }
}
