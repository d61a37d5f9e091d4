import { UnevaluatableError } from '../lib/errors.js';
import { type Evaluator, evaluator, whyUnevaluatable } from '../lib/evaluate/evaluate.js';
import type { Field } from '../lib/mapping/model.js';
import type { ObjectState } from '../lib/objects/state.js';
import type { ResolvedChange } from '../lib/query/resolve/writes.js';
import { readBack } from '../lib/session/read-back.js';
import { value } from '../lib/sql/nodes.js';
import type { Expr } from '../lib/sql/tree.js';
import { rewrite } from '../lib/sql/walk.js';
import { type Row, TEXT } from '../lib/values/types.js';
import { type Job, type Strategy, setFields } from './job.js';
import { writeWithPreselect } from './preselect.js';
import { needsKeys, setsKey } from './requirements.js';
import { writePlainly } from './returning.js';

const REMEDY = "Use synchronize: 'auto' or 'fetch'.";

/** It refuses whether or not any object is loaded, so that a program does not pass its tests and fail later. */
export function checkEvaluatable({ where, mapper }: ResolvedChange): void {
  const obstacle = where && whyUnevaluatable(where);
  if (obstacle)
    throw new UnevaluatableError(
      `The WHERE of this write to ${mapper.name} cannot be computed in JavaScript, because it holds ${obstacle}. ${REMEDY}`,
    );
}

interface Computation {
  readonly compute: Evaluator;
  readonly reads: readonly Field[];
}

/** The evaluator's row is an object's stored values, by field index. */
function overFields(expr: Expr, { change, link }: Job): Computation {
  const reads: Field[] = [];
  const overRow = rewrite(expr, {
    expr(node) {
      if (node.kind === 'shardId') return value(TEXT, link.id);
      const field = change.fields.get(node);
      if (field) reads.push(field);
      return field && { kind: 'input', type: node.type, index: field.index };
    },
  });
  return { compute: evaluator(overRow), reads };
}

/** Computes the WHERE and SET on the values that the objects were loaded with, and sends no SELECT for what it can compute. */
export const evaluateStrategy: Strategy = (job) => {
  const { change, effects, link } = job;
  const where = change.where && overFields(change.where, job);
  const set = change.set.map(({ field, value: expr }) => ({
    field,
    computation: whyUnevaluatable(expr) ? undefined : overFields(expr, job),
  }));
  if (needsKeys(job) || (setsKey(change) && set.some(({ computation }) => !computation)))
    return () => writeWithPreselect(job);

  const reads = [
    ...new Set(
      [where, ...set.map(({ computation }) => computation)].flatMap((computation) => computation?.reads ?? []),
    ),
  ];
  const row: Row = [];
  const lacking = (computation: Computation) => computation.reads.find(({ index }) => row[index] === undefined);
  const matched: { state: ObjectState; values: Row }[] = [];
  for (const state of job.loaded) {
    for (const field of reads)
      row[field.index] = state.mapper.fields[field.index] === field ? effects.valueOf(state, field.index) : null;
    const missing = where && lacking(where);
    if (missing)
      throw new UnevaluatableError(
        `The WHERE of this write needs ${missing.subject}, which a loaded object has deferred or expired. ${REMEDY}`,
      );
    if (where && where.compute(row) !== true) continue;
    matched.push({
      state,
      values: set.map(({ computation }) =>
        computation && !lacking(computation) ? computation.compute(row) : undefined,
      ),
    });
  }
  if (setsKey(change) && matched.some(({ values }) => values.includes(undefined))) return () => writeWithPreselect(job);

  return async () => {
    const outcome = await writePlainly(job, 'evaluate');
    const unknown = new Set<Field>();
    const unfinished: ObjectState[] = [];
    for (const { state, values } of matched) {
      if (change.kind === 'delete') effects.deleted.add(state);
      set.forEach(
        ({ field }, i) =>
          void (values[i] === undefined ? unknown.add(field) : effects.stage(state, field, values[i], true)),
      );
      if (
        change.kind === 'update' &&
        (values.includes(undefined) || state.mapper.fields.some((field) => field.spec.computed))
      )
        unfinished.push(state);
    }
    await readBack(
      link,
      unfinished,
      (mapper) => mapper.fields.filter((field) => unknown.has(field) || field.spec.computed),
      effects,
      setFields(change),
    );
    return outcome;
  };
};
