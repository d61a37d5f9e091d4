import { allOf, derivedFrom, join, numbered, selectNode, TRUE } from '../../sql/nodes.js';
import type { Expr, From, JoinType } from '../../sql/tree.js';
import type { Occurrence } from './occurrence.js';

/** One step of a FROM clause. A many-to-many brings its association table along. */
export interface JoinStep<Target = Occurrence> {
  readonly type: JoinType;
  readonly target: Target;
  readonly through?: { readonly occurrence: Occurrence; readonly on: Expr | undefined };
  readonly on: Expr | undefined;
}

/** A step as far as writing it needs to know. */
export type AnyStep = JoinStep<Omit<Occurrence, 'ref'>>;

/** Filters a side before it is joined, by an inner join with one row. */
function filtered(from: From, filter: Expr | undefined): From {
  return filter ? join('inner', from, derivedFrom(selectNode({ columns: numbered([TRUE]) })), filter) : from;
}

/**
 * Builds FROM, and puts each occurrence's filter where it keeps its meaning: in WHERE for the first, in ON for an inner
 * or left join, and before a full join, whose ON would let filtered rows back in as unmatched.
 */
export function closeFrom(steps: readonly AnyStep[]): { from: From | undefined; where: Expr | undefined } {
  let from: From | undefined;
  let where: Expr | undefined;
  const hasFullJoin = steps.some((step) => step.type === 'full');
  for (const { type, target, through, on } of steps) {
    let side = target.binding.close();
    let filter = target.filter;
    if (through) {
      const middle = through.occurrence.binding.close();
      if (from && type === 'inner') {
        from = join(
          'inner',
          join('inner', from, middle, allOf([on, through.occurrence.filter])),
          side,
          allOf([through.on, filter]),
        );
        continue;
      }
      side = join('inner', middle, side, allOf([through.on, filter]));
      filter = through.occurrence.filter;
    }
    if (from)
      from =
        type === 'full' ? join(type, from, filtered(side, filter), on) : join(type, from, side, allOf([on, filter]));
    else [from, where] = hasFullJoin ? [filtered(side, filter), on] : [side, allOf([on, filter])];
  }
  return { from, where };
}
