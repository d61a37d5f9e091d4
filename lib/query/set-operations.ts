import { InvalidStatementError } from '../errors.js';
import { EntityRef } from '../mapping/refs.js';
import type { SetOperator } from '../sql/tree.js';
import { commonType, requireComparable } from '../sql/typing.js';
import { unconstrained } from '../values/types.js';
import { type AnySelect, outputsOfSpec, Select, specOfSelect } from './select.js';
import { type SelectSpec, selectSpec } from './spec.js';
import { DerivedRef } from './subquery.js';

/** Records are matched by their keys where those are the same, so that their order does not matter. */
function inOrderOf(first: SelectSpec, branch: SelectSpec): SelectSpec {
  const [wanted, { keys, items }] = [first.selection.keys, branch.selection];
  if (!wanted || !keys || keys.length !== wanted.length || !wanted.every((key) => keys.includes(key))) return branch;
  return { ...branch, selection: { keys: wanted, items: wanted.map((key) => items[keys.indexOf(key)]) } };
}

/** The results of `combine` to which no clause has been added. */
const untouched = new WeakSet<SelectSpec>();

function combine(op: SetOperator, selects: readonly unknown[]): never {
  const subject = `${op}()`;
  const [first, ...others] = selects.map((branch) => specOfSelect(branch, subject));
  if (others.length === 0) throw new InvalidStatementError(`${subject} takes two or more selects.`);
  // Folding a list of selects two at a time must not nest as deep as the list is long.
  const body = untouched.has(first) ? first.adapter?.body : undefined;
  const given = [...(body?.kind === 'set' && body.op === op ? body.branches : [first]), ...others];
  const branches = given.map((branch) => inOrderOf(given[0], branch));
  const all = branches.map(outputsOfSpec);
  if (all.some((outputs) => outputs.length !== all[0].length)) {
    throw new InvalidStatementError(
      `The selects of ${subject} have ${all.map((outputs) => outputs.length).join(', ')} columns. Give each as many as the first.`,
    );
  }
  const outputs = all[0].map((first, i) => ({
    ...first,
    type: unconstrained(
      all.reduce(
        (type, branch) => commonType(type, branch[i].type, `The column ${first.key} of ${subject}`),
        first.type,
      ),
    ),
    isUniform: all.every((branch) => branch[i].isUniform && branch[i].origin?.field === first.origin?.field),
  }));
  const adapter = new DerivedRef({ kind: 'set', op, branches }, outputs);

  let position = 0;
  const items = branches[0].selection.items.map((item) => {
    const start = position;
    position += item instanceof EntityRef ? item.mapper.fields.length : 1;
    if (item instanceof EntityRef) return item;
    if (op !== 'unionAll') requireComparable(outputs[start].type, subject);
    // The first branch may select one expression twice where another does not, so each goes by its position.
    return adapter.columns[start].node;
  });
  const spec = selectSpec({ keys: branches[0].selection.keys, items }, adapter);
  untouched.add(spec);
  return new Select(spec) as never;
}

type Others = readonly [AnySelect, ...AnySelect[]];

/** The distinct rows of all the selects. The result is a select, in which the first one's columns mean the combined ones. */
export function union<Sel, Optional>(first: Select<Sel, Optional>, ...others: Others): Select<Sel, Optional> {
  return combine('union', [first, ...others]);
}

/** Every row of all the selects. */
export function unionAll<Sel, Optional>(first: Select<Sel, Optional>, ...others: Others): Select<Sel, Optional> {
  return combine('unionAll', [first, ...others]);
}

/** The distinct rows that every select gives. */
export function intersect<Sel, Optional>(first: Select<Sel, Optional>, ...others: Others): Select<Sel, Optional> {
  return combine('intersect', [first, ...others]);
}

/** The distinct rows of the first select that no other gives. */
export function except<Sel, Optional>(first: Select<Sel, Optional>, ...others: Others): Select<Sel, Optional> {
  return combine('except', [first, ...others]);
}
