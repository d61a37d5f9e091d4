import type { Expr } from '../../lib/sql/tree.js';
import { compile, type Operator, unary } from './operator.js';

export function filter(input: Operator, condition: Expr): Operator {
  return unary(input, 'Filter', undefined, async function* (batches, run) {
    const test = compile(condition, run);
    for await (const batch of batches) yield batch.filter((row) => test(row) === true);
  });
}

export function project(input: Operator, exprs: readonly Expr[], inputWidth: number): Operator {
  if (exprs.length === inputWidth && exprs.every((expr, i) => expr.kind === 'input' && expr.index === i)) return input;
  return unary(input, 'Project', undefined, async function* (batches, run) {
    const columns = exprs.map((expr) => compile(expr, run));
    for await (const batch of batches) yield batch.map((row) => columns.map((column) => column(row)));
  });
}

/** Stops reading its input as soon as it has enough. */
export function slice(input: Operator, offset: number, limit: number | undefined): Operator {
  if (offset === 0 && limit === undefined) return input;
  const end = offset + (limit ?? Infinity);
  return unary(
    input,
    'Limit',
    [limit !== undefined && `limit ${limit}`, offset > 0 && `offset ${offset}`].filter(Boolean).join(' '),
    async function* (batches) {
      let seen = 0;
      if (limit === 0) return;
      for await (const batch of batches) {
        yield batch.slice(Math.max(0, offset - seen), end - seen);
        seen += batch.length;
        if (seen >= end) return;
      }
    },
  );
}
