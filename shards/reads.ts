import { UnsupportedQueryError } from '../lib/errors.js';
import { outOfRange } from '../lib/evaluate/arithmetic.js';
import type { PlanNode } from '../lib/session/explanation.js';
import { outputsOf } from '../lib/sql/nodes.js';
import type { Query } from '../lib/sql/tree.js';
import { append } from '../lib/support.js';
import type { Row } from '../lib/values/types.js';
import type { Access } from './access.js';
import type { Batches, Dispatch, Operator, Run } from './operators/operator.js';
import { whole } from './operators/scan.js';
import type { Plans } from './planner/planner.js';

/** Answers queries: on one shard where that is enough, and else by a plan. */
export class Reads {
  readonly access: Access;
  readonly plans: Plans;
  readonly #maxRows: number;

  constructor(access: Access, plans: Plans, maxRows: number) {
    this.access = access;
    this.plans = plans;
    this.#maxRows = maxRows;
  }

  run(values: readonly unknown[], streaming: boolean): Run {
    return { access: this.access, values, streaming, maxRows: this.#maxRows };
  }

  async #planned(query: Query): Promise<{ plan: Operator; values: readonly unknown[] }> {
    try {
      return this.plans.planFor(query);
    } catch (error) {
      const dispatch = error instanceof UnsupportedQueryError ? await this.access.anyOne(query) : undefined;
      if (!dispatch) throw error;
      return { plan: whole(dispatch), values: [] };
    }
  }

  async *#batches(query: Query, dispatch: Dispatch | undefined, streaming: boolean): Batches {
    const { plan, values } = dispatch ? { plan: whole(dispatch), values: [] } : await this.#planned(query);
    const integers = outputsOf(query).flatMap(({ type }, i) => (type.name === 'integer' ? [i] : []));
    for await (const batch of plan.rows(this.run(values, streaming))) {
      // Steps in between may pass the safe range, but a result may not.
      for (const i of integers) for (const row of batch) if (typeof row[i] === 'bigint') throw outOfRange();
      if (batch.length > 0) yield batch;
    }
  }

  async all(query: Query): Promise<{ rows: Row[]; token?: string }> {
    const dispatch = await this.access.whole(query);
    if (dispatch) return { rows: (await this.access.fetch(dispatch))[0].rows, token: dispatch.shards[0].id };
    const rows: Row[] = [];
    for await (const batch of this.#batches(query, undefined, false)) append(rows, batch);
    return { rows };
  }

  async *stream(query: Query): Batches {
    yield* this.#batches(query, await this.access.whole(query), true);
  }

  async describe(query: Query): Promise<PlanNode> {
    const dispatch = await this.access.whole(query);
    const { plan, values } = dispatch ? { plan: whole(dispatch), values: [] } : await this.#planned(query);
    return plan.describe(this.run(values, false));
  }
}
