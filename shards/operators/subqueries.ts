import { MultipleResultsError } from '../../lib/errors.js';
import { membership } from '../../lib/evaluate/membership.js';
import type { Expr, SubqueryMode } from '../../lib/sql/tree.js';
import { getOrCreate } from '../../lib/support.js';
import { type Key, keyOfValues } from '../../lib/values/keys.js';
import type { Row, SqlType } from '../../lib/values/types.js';
import {
  buffered,
  checkHeld,
  collect,
  compile,
  node,
  type Operator,
  type Run,
  rebatch,
  withValues,
} from './operator.js';

function onlyValue(rows: readonly Row[]): unknown {
  if (rows.length > 1)
    throw new MultipleResultsError('A scalar subquery gave more than one row. Narrow it, or give it limit(1).');
  return rows.length === 0 ? null : rows[0][0];
}

/** A subquery that refers to nothing outside, and the place that its result goes to. */
export interface Feed {
  readonly place: number;
  readonly mode: SubqueryMode;
  readonly plan: Operator;
}

export async function runFeeds(feeds: readonly Feed[], run: Run): Promise<Run> {
  const results: [number, unknown][] = [];
  for (const { place, mode, plan } of feeds) {
    const rows = await collect(plan.rows(buffered(run)), run, 'A subquery');
    results.push([place, mode === 'in' ? rows : mode === 'exists' ? rows.length > 0 : onlyValue(rows)]);
  }
  return withValues(run, results);
}

/** Runs subqueries first, so that the shards get their results as values. */
export function feeding(feeds: readonly Feed[], main: Operator): Operator {
  return {
    async *rows(run) {
      yield* main.rows(await runFeeds(feeds, run));
    },
    describe: (run) =>
      node(run, 'SubqueriesFirst', feeds.map(({ mode }) => mode).join(', '), [...feeds.map(({ plan }) => plan), main]),
  };
}

/** Gives a correlated subquery's rows for each of several sets of outer values. */
export interface Correlated {
  readonly plans: readonly Operator[];
  readonly isBatched: boolean;
  rowsFor(outer: readonly Row[], run: Run): Promise<Row[][]>;
}

export interface BatchedParts {
  /** Its rows start with the number of the outer values that they belong to. */
  readonly plan: Operator;
  /** The same for outer values that have no rows to aggregate. */
  readonly whenEmpty: Operator | undefined;
  /** The place of the list of outer values. */
  readonly place: number;
  /** The last column says whether the row passes HAVING. */
  readonly hasVerdict: boolean;
  readonly offset: number;
  readonly limit: number;
}

/** One statement for a whole batch of outer rows, which go to the shards as a table. */
export function batched({ plan, whenEmpty, place, hasVerdict, offset, limit }: BatchedParts): Correlated {
  return {
    plans: whenEmpty ? [plan, whenEmpty] : [plan],
    isBatched: true,
    async rowsFor(outer, run) {
      const found: Row[][] = outer.map(() => []);
      const seen = outer.map(() => 0);
      const answered = new Set<unknown>();
      let held = 0;
      const read = async (operator: Operator, given: readonly Row[]) => {
        for await (const batch of operator.rows(withValues(buffered(run), [[place, given]]))) {
          for (const [number, ...row] of batch) {
            answered.add(number);
            if (hasVerdict && row.pop() !== true) continue;
            const position = seen[number as number]++ - offset;
            if (position < 0 || position >= limit) continue;
            found[number as number].push(row);
            checkHeld(++held, run, 'A correlated subquery');
          }
        }
      };
      const numbered = outer.map((values, number) => [number, ...values]);
      await read(plan, numbered);
      const empty = numbered.filter(([number]) => !answered.has(number));
      if (whenEmpty && empty.length > 0) await read(whenEmpty, empty);
      return found;
    },
  };
}

/** One run for each set of outer values, for a subquery that a table of them cannot be joined into. */
export function oneByOne(plan: Operator, places: readonly number[]): Correlated {
  return {
    plans: [plan],
    isBatched: false,
    async rowsFor(outer, run) {
      const found: Row[][] = [];
      for (const values of outer)
        found.push(
          await collect(
            plan.rows(
              withValues(
                buffered(run),
                places.map((place, i) => [place, values[i]]),
              ),
            ),
            run,
            'A correlated subquery',
          ),
        );
      return found;
    },
  };
}

/** A subquery whose value is appended to each row. */
export interface Application {
  readonly mode: SubqueryMode;
  /** The outer values that it reads. */
  readonly outer: readonly Expr[];
  /** The left side of IN, and the types in which it is compared. */
  readonly args: readonly Expr[];
  readonly types: readonly SqlType[];
  readonly subquery: Correlated;
}

export async function applyTo(
  rows: readonly Row[],
  { mode, outer, args, types, subquery }: Application,
  run: Run,
): Promise<void> {
  if (rows.length === 0) return;
  const readers = outer.map((expr) => compile(expr, run));
  const probes = args.map((expr) => compile(expr, run));
  const distinct: Row[] = [];
  const numbers = new Map<Key, number>();
  const numberOfRow = rows.map((row) => {
    const values = readers.map((read) => read(row));
    return getOrCreate(numbers, keyOfValues(values), () => distinct.push(values) - 1);
  });
  const answers = (await subquery.rowsFor(distinct, run)).map((found): ((row: Row) => unknown) => {
    if (mode !== 'in') return () => (mode === 'exists' ? found.length > 0 : onlyValue(found));
    const isMember = membership(found, types);
    return (row) => isMember(probes.map((probe) => probe(row)));
  });
  for (const [i, row] of rows.entries()) row.push(answers[numberOfRow[i]](row));
}

export function describeApplication({ mode, subquery }: Application): Pick<Operator, 'describe'> {
  return {
    describe: (run) => node(run, subquery.isBatched ? 'BatchedSubquery' : 'SubqueryForEachValue', mode, subquery.plans),
  };
}

export function apply(input: Operator, applications: readonly Application[]): Operator {
  if (applications.length === 0) return input;
  return {
    async *rows(run) {
      for await (const batch of rebatch(input.rows(run))) {
        for (const application of applications) await applyTo(batch, application, run);
        yield batch;
      }
    },
    describe: (run) => node(run, 'Apply', undefined, [input, ...applications.map(describeApplication)]),
  };
}
