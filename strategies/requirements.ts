import type { ResolvedChange } from '../lib/query/resolve/writes.js';
import { orderAssignments } from '../lib/sql/assignments.js';
import { allOf } from '../lib/sql/nodes.js';
import type { Expr } from '../lib/sql/tree.js';
import { contains, visit } from '../lib/sql/walk.js';
import type { Job } from './job.js';

export const hasFragment = (expr: Expr | undefined): boolean =>
  expr !== undefined && contains(expr, (node) => node.kind === 'fragment');
export const setsKey = ({ set }: ResolvedChange): boolean => set.some(({ field }) => field.spec.primaryKey);

function readsOwnTable({ where, set, target }: ResolvedChange): boolean {
  let found = false;
  for (const expr of [where, ...set.map(({ value }) => value)]) {
    if (expr)
      visit(expr, {
        from(from) {
          found ||= from.kind === 'table' && from.table === target.table;
        },
      });
  }
  return found;
}

/** Whether this shard has RETURNING for the statement, and the user's `returning` fits into it. */
export function canReturn({ change, link, returns }: Job): boolean {
  if (!link.dialect.capabilities.returning[change.kind]) return false;
  const select = returns ? change.returning?.select : undefined;
  return (
    !select ||
    (select.from?.kind === 'table' &&
      !select.columns.some(({ expr }) => contains(expr, (node) => node.kind === 'subquery')))
  );
}

/** Whether no single statement on this shard has the write's meaning, so that its rows must be selected and written by key. */
export function needsKeys(job: Job): boolean {
  const { change, link, chosen, returns } = job;
  const { simultaneousAssignment, selfReadingWrites } = link.dialect.capabilities;
  if (chosen || change.from.kind !== 'table' || change.set.some(({ field }) => field.table !== change.target.table))
    return true;
  if (returns && !canReturn(job)) return true;
  if (!selfReadingWrites && readsOwnTable(change)) return true;
  return (
    !simultaneousAssignment &&
    !orderAssignments(
      change.set.map(({ field, value }) => ({ column: field.column, value })),
      change.target.source,
    )
  );
}

export const conditionOf = ({ where, guard }: ResolvedChange): Expr | undefined => allOf([where, guard]);
