import { MappingError } from '../../lib/errors.js';
import { rowComparator, type SortKey } from '../../lib/evaluate/compare.js';
import type { PlanNode } from '../../lib/session/explanation.js';
import { listOf, value } from '../../lib/sql/nodes.js';
import type { Query } from '../../lib/sql/tree.js';
import { rewrite } from '../../lib/sql/walk.js';
import type { Row } from '../../lib/values/types.js';
import { binder } from '../planner/parameters.js';
import { BATCH_ROWS, type Batches, type Dispatch, type Operator, type Run } from './operator.js';

async function* appended(sources: readonly Batches[]): Batches {
  for (const source of sources) yield* source;
}

interface Head {
  readonly source: AsyncIterator<Row[]>;
  readonly shard: string;
  rows: Row[];
  at: number;
}

async function refill(head: Head): Promise<boolean> {
  for (let next = await head.source.next(); !next.done; next = await head.source.next()) {
    [head.rows, head.at] = [next.value, 0];
    if (next.value.length > 0) return true;
  }
  return false;
}

/** Merges sorted sources, reading from each only as far as it must. */
async function* merged(sources: readonly Batches[], dispatch: Dispatch, keys: readonly SortKey[]): Batches {
  const compare = rowComparator(keys);
  const all = sources.map(
    (source, i): Head => ({ source: source[Symbol.asyncIterator](), shard: dispatch.shards[i].id, rows: [], at: 0 }),
  );
  try {
    const started = await Promise.allSettled(all.map(refill));
    for (const outcome of started) if (outcome.status === 'rejected') throw outcome.reason;
    // Kept sorted with the least row last. Ties go to the earlier shard, so that the order is the same every time.
    const heads: Head[] = [];
    const rank = new Map(all.map((head, i) => [head, i]));
    const isBefore = (a: Head, b: Head) =>
      (compare(a.rows[a.at], b.rows[b.at]) || (rank.get(a) as number) - (rank.get(b) as number)) < 0;
    const insert = (head: Head) => {
      let [low, high] = [0, heads.length];
      while (low < high) {
        const middle = (low + high) >> 1;
        if (isBefore(head, heads[middle])) low = middle + 1;
        else high = middle;
      }
      heads.splice(low, 0, head);
    };
    for (const head of all) if (head.rows.length > 0) insert(head);
    let batch: Row[] = [];
    for (let head = heads.pop(); head; head = heads.pop()) {
      const row = head.rows[head.at++];
      batch.push(row);
      if (head.at < head.rows.length || (await refill(head))) {
        if (compare(row, head.rows[head.at]) > 0) throw outOfOrder(head.shard);
        insert(head);
      }
      if (batch.length < BATCH_ROWS) continue;
      yield batch;
      batch = [];
    }
    if (batch.length > 0) yield batch;
  } finally {
    await Promise.allSettled(all.map(({ source }) => source.return?.()));
  }
}

function outOfOrder(shard: string): MappingError {
  return new MappingError(
    `Shard '${shard}' gave its rows in another order than by code point, so they cannot be merged. Give the sorted column a binary collation, or declare it text({ collation: 'native' }).`,
    { shard },
  );
}

/** For `explain`: a value that is worked out while the plan runs is shown as NULL, and a list as one such row. */
function withNullsForPlaces(query: Query): Query {
  return rewrite(query, {
    expr: (node) =>
      node.kind === 'inList' && node.list.kind === 'parameter'
        ? { ...node, list: listOf([node.types.map(() => null)]) }
        : node.kind === 'parameter'
          ? value(node.type, null)
          : undefined,
    from: (from) =>
      from.kind === 'rows' && from.list.kind === 'parameter' ? { ...from, list: listOf([]) } : undefined,
  });
}

function describeDispatch(operator: string, { shards, reason, queryFor }: Dispatch): PlanNode {
  const statements = shards.map((shard) => {
    const { sql, params } = shard.prepare(withNullsForPlaces(queryFor(shard))).sql;
    return { shard: shard.id, sql, params };
  });
  return { operator, reason, statements, children: [] };
}

/** Sends one query to each shard that may have rows for it. With `order`, each sorts its own and the results are merged. */
export function scan(query: Query, order: readonly SortKey[] = []): Operator {
  const dispatchOf = (run: Run) => run.access.parts(rewrite(query, binder(run.values)));
  return {
    async *rows(run) {
      const dispatch = await dispatchOf(run);
      yield* run.access.open(dispatch, run.streaming, (sources) =>
        order.length > 0 && sources.length > 1 ? merged(sources, dispatch, order) : appended(sources),
      );
    },
    describe: async (run) => describeDispatch(order.length > 0 ? 'MergeSorted' : 'Scan', await dispatchOf(run)),
  };
}

/** Sends a query whole when its values lead to one shard. Only otherwise is it planned. */
export function wholeOr(query: Query, plan: () => Operator): Operator {
  let planned: Operator | undefined;
  const choose = async (run: Run) => {
    const dispatch = await run.access.whole(rewrite(query, binder(run.values)));
    if (dispatch) return whole(dispatch);
    planned ??= plan();
    return planned;
  };
  return {
    async *rows(run) {
      yield* (await choose(run)).rows(run);
    },
    describe: async (run) => (await choose(run)).describe(run),
  };
}

export function whole(dispatch: Dispatch): Operator {
  return {
    rows: (run) => run.access.open(dispatch, run.streaming, appended),
    describe: async () => describeDispatch('Route', dispatch),
  };
}
