import { LimitExceededError } from '../../lib/errors.js';
import { type Evaluator, evaluator } from '../../lib/evaluate/evaluate.js';
import type { PlanNode } from '../../lib/session/explanation.js';
import type { Expr, Query } from '../../lib/sql/tree.js';
import { append } from '../../lib/support.js';
import type { Row } from '../../lib/values/types.js';
import { bind } from '../planner/parameters.js';
import type { Shard } from '../shard.js';

export type Batches = AsyncIterable<Row[]>;

/** A query with the shards that it goes to. */
export interface Dispatch {
  readonly shards: readonly Shard[];
  readonly reason: string;
  queryFor(shard: Shard): Query;
}

/** How operators reach the shards. */
export interface ShardAccess {
  /** The one shard that can answer a query whole, if there is one. */
  whole(query: Query): Promise<Dispatch | undefined>;
  /** The shards for a query that each answers for its own rows. */
  parts(query: Query): Promise<Dispatch>;
  /** Each shard's rows. With `streaming` they come from cursors, as they are asked for. */
  open(dispatch: Dispatch, streaming: boolean, consume: (sources: readonly Batches[]) => Batches): Batches;
}

/** One run of a plan. */
export interface Run {
  readonly access: ShardAccess;
  /** By the index of a parameter. */
  readonly values: readonly unknown[];
  readonly streaming: boolean;
  readonly maxRows: number;
}

/** A step of a plan. It holds no values and no state, so one plan serves many runs at once. */
export interface Operator {
  rows(run: Run): Batches;
  describe(run: Run): Promise<PlanNode>;
}

export function withValues(run: Run, entries: Iterable<readonly [number, unknown]>): Run {
  const values = [...run.values];
  for (const [index, value] of entries) values[index] = value;
  return { ...run, values };
}

/** For rows that are all needed at once, where a cursor would only hold a connection. */
export const buffered = (run: Run): Run => (run.streaming ? { ...run, streaming: false } : run);

export const compile = (expr: Expr, run: Run): Evaluator => evaluator(bind(expr, run.values));

export function checkHeld(count: number, run: Run, what: string): void {
  if (count <= run.maxRows) return;
  throw new LimitExceededError(
    `${what} across shards needs more than maxMergeRows (${run.maxRows}) rows in memory. Narrow the statement, keep it to one shard or its shard key, or raise maxMergeRows.`,
  );
}

export async function collect(batches: Batches, run: Run, what: string): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const batch of batches) {
    append(rows, batch);
    checkHeld(rows.length, run, what);
  }
  return rows;
}

export const BATCH_ROWS = 2000;

/** Batches of a steady size, whatever size they came in. */
export async function* rebatch(batches: Batches, size = BATCH_ROWS): Batches {
  let held: Row[] = [];
  for await (const batch of batches) {
    for (const row of batch) {
      if (held.push(row) < size) continue;
      yield held;
      held = [];
    }
  }
  if (held.length > 0) yield held;
}

export async function node(
  run: Run,
  operator: string,
  detail: string | undefined,
  children: readonly Pick<Operator, 'describe'>[],
): Promise<PlanNode> {
  const described: PlanNode[] = [];
  for (const child of children) described.push(await child.describe(run));
  return detail ? { operator, detail, children: described } : { operator, children: described };
}

/** An operator that is a function of one input's batches. */
export function unary(
  input: Operator,
  name: string,
  detail: string | undefined,
  transform: (batches: Batches, run: Run) => Batches,
): Operator {
  return { rows: (run) => transform(input.rows(run), run), describe: (run) => node(run, name, detail, [input]) };
}
