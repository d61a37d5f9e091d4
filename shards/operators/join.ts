import type { Expr, JoinType } from '../../lib/sql/tree.js';
import { getOrCreate } from '../../lib/support.js';
import { comparisonKey, type Key, keyOfValue } from '../../lib/values/keys.js';
import type { Row, SqlType } from '../../lib/values/types.js';
import {
  BATCH_ROWS,
  buffered,
  collect,
  compile,
  node,
  type Operator,
  type Run,
  rebatch,
  withValues,
} from './operator.js';
import { type Application, applyTo, describeApplication } from './subqueries.js';

export interface JoinKey {
  readonly left: Expr;
  readonly right: Expr;
  readonly type: SqlType;
  /** The place of a list that the right side is filtered by. It gets the left side's values. */
  readonly place: number | undefined;
}

export interface JoinParts {
  readonly type: JoinType;
  readonly left: Operator;
  readonly right: Operator;
  readonly widths: readonly [left: number, right: number];
  readonly keys: readonly JoinKey[];
  /** The rest of the condition, over both sides' columns and then the applications' values. */
  readonly residual: Expr | undefined;
  readonly applications: readonly Application[];
}

const LEFT_ROWS_PER_LOOKUP = 5000;

function keyReader(exprs: readonly Expr[], run: Run): (row: Row) => Row | undefined {
  const readers = exprs.map((expr) => compile(expr, run));
  return (row) => {
    const values = readers.map((read) => read(row));
    return values.includes(null) ? undefined : values;
  };
}

/** A hash join that keeps the left side's order. Where it can, it fetches only the right rows that a batch of left rows asks for. */
export function hashJoin({ type, left, right, widths, keys, residual, applications }: JoinParts): Operator {
  const lookups = keys.flatMap(({ place }, i) => (place === undefined ? [] : [{ place, i }]));
  const keyOf = comparisonKey(keys.map((key) => key.type));
  const nulls = (width: number): Row => new Array(width).fill(null);

  async function* rows(run: Run): AsyncGenerator<Row[]> {
    const leftKey = keyReader(
      keys.map((key) => key.left),
      run,
    );
    const rightKey = keyReader(
      keys.map((key) => key.right),
      run,
    );
    const test = residual && compile(residual, run);
    const matchedRight = new Set<Row>();
    let held: { rows: Row[]; index: Map<Key, Row[]> } | undefined;
    const fetch = async (from: Run) => {
      const fetched = await collect(right.rows(buffered(from)), run, 'A join');
      const index = new Map<Key, Row[]>();
      for (const row of fetched) {
        const key = rightKey(row);
        if (key) getOrCreate(index, keyOf(key), () => []).push(row);
      }
      return { rows: fetched, index };
    };

    for await (const batch of rebatch(left.rows(run), LEFT_ROWS_PER_LOOKUP)) {
      const wanted = batch.map(leftKey);
      const present = wanted.filter((key) => key !== undefined);
      const listOf = (i: number) => Array.from(new Map(present.map((key) => [keyOfValue(key[i]), [key[i]]])).values());
      if (lookups.length === 0) held ??= await fetch(run);
      else
        held =
          present.length > 0
            ? await fetch(
                withValues(
                  run,
                  lookups.map(({ place, i }) => [place, listOf(i)]),
                ),
              )
            : undefined;

      // Candidates are tested a few thousand at a time, so that a join that multiplies rows is never held whole.
      let candidates: { at: number; right: Row | undefined; row: Row }[] = [];
      const matchedLeft = new Set<number>();
      const settle = async (): Promise<Row[]> => {
        const pairs = candidates.filter((candidate) => candidate.right).map((candidate) => candidate.row);
        for (const application of applications) await applyTo(pairs, application, run);
        const kept = candidates.filter(({ at, right: partner, row }) => {
          if (!partner) return !matchedLeft.has(at);
          if (test && test(row) !== true) return false;
          matchedLeft.add(at);
          if (type === 'full') matchedRight.add(partner);
          row.length = widths[0] + widths[1];
          return true;
        });
        candidates = [];
        return kept.map((candidate) => candidate.row);
      };
      for (const [at, row] of batch.entries()) {
        const key = wanted[at];
        for (const partner of (key && held?.index.get(keyOf(key))) ?? []) {
          if (candidates.push({ at, right: partner, row: [...row, ...partner] }) >= BATCH_ROWS) yield await settle();
        }
        if (type !== 'inner') candidates.push({ at, right: undefined, row: [...row, ...nulls(widths[1])] });
      }
      yield await settle();
    }
    if (type !== 'full') return;
    held ??= await fetch(run);
    yield held.rows.filter((row) => !matchedRight.has(row)).map((row) => [...nulls(widths[0]), ...row]);
  }

  const detail = `${type}, ${lookups.length > 0 ? 'right side fetched by key' : 'right side held'}`;
  return {
    rows,
    describe: (run) =>
      node(run, keys.length > 0 ? 'HashJoin' : 'LoopJoin', detail, [
        left,
        right,
        ...applications.map(describeApplication),
      ]),
  };
}
