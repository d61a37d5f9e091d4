import { InvalidStatementError } from '../../errors.js';
import { describeKey } from '../../mapping/foreign-keys.js';
import type { ForeignKey } from '../../mapping/model.js';
import { EntityRef, FieldRef, RelatedTest, TokenRef } from '../../mapping/refs.js';
import { allOf, equals } from '../../sql/nodes.js';
import type { Expr } from '../../sql/tree.js';
import { rewrite } from '../../sql/walk.js';
import type { FromRef, JoinSpec, SelectSpec } from '../spec.js';
import { type DerivedRef, OutputRef } from '../subquery.js';
import type { Scope } from './scope.js';

/** The entities and subqueries that expressions name in their own select, in order. */
export function namesIn(items: readonly (Expr | EntityRef | undefined)[], scope?: Scope): FromRef[] {
  const names: FromRef[] = [];
  const note = (ref: FromRef | undefined) => ref && !names.includes(ref) && names.push(ref);
  const expr = (node: Expr) => {
    if (scope?.adapter && scope.adaptedPosition(node) !== undefined) return node;
    if (node.kind !== 'unresolved') return undefined;
    const { target } = node;
    if (target instanceof FieldRef || target instanceof OutputRef || target instanceof TokenRef) note(target.owner);
    else if (target instanceof RelatedTest) note(target.attribute.owner);
    return undefined;
  };
  for (const item of items) {
    if (item instanceof EntityRef) note(item);
    else if (item) rewrite(item, { expr });
  }
  return names;
}

export function clausesOf(spec: SelectSpec): (Expr | EntityRef | undefined)[] {
  return [spec.where, ...spec.groupBy, spec.having, ...spec.orderBy.map((term) => term.expr)];
}

export function joinTarget({ target, path }: JoinSpec): FromRef {
  return target ?? (path as NonNullable<typeof path>).targetRef;
}

/** The names that a join's condition needs beside its target. */
export function namesInJoin({ path, on }: JoinSpec, scope?: Scope): FromRef[] {
  return namesIn([path?.owner, path?.extra, on], scope);
}

/** Whether the selects that a subquery is made of name this entity or subquery in their own clauses. */
export function readsInside({ body }: DerivedRef, ref: FromRef): boolean {
  const specs = body.kind === 'set' ? body.branches : body.kind === 'select' ? [body] : [];
  return specs.some((spec) => {
    const names = [
      ...spec.from,
      ...spec.joins.map(joinTarget),
      ...namesIn([...spec.selection.items, ...clausesOf(spec)]),
    ];
    return names.includes(ref) || (spec.adapter !== undefined && readsInside(spec.adapter, ref));
  });
}

/** An entity's columns as a FROM item offers them. */
interface Exposed {
  readonly foreignKeys: readonly ForeignKey[];
  readonly ref: EntityRef;
  column(field: ForeignKey['fields'][number]): Expr | undefined;
}

function expose(item: FromRef, isAdapter: boolean): Exposed[] {
  if (item instanceof EntityRef) {
    const { mapper } = item;
    return [
      {
        ref: item,
        foreignKeys: mapper.resolve().foreignKeys,
        column: (field) => (mapper.fields.includes(field) ? item.column(field).node : undefined),
      },
    ];
  }
  return item.origins.map((origin) => {
    const view = isAdapter ? origin : new EntityRef(origin.mapper, { subquery: item, origin });
    return {
      ref: origin,
      foreignKeys: origin.mapper.resolve().foreignKeys,
      column: (field) => (item.positionOf(origin, field) < 0 ? undefined : view.column(field).node),
    };
  });
}

/** The ON of a join that names none: the one foreign key between the target and the left side. */
export function inferOn(left: readonly FromRef[], adapter: DerivedRef | undefined, target: FromRef): Expr | undefined {
  const choices: { text: string; on: Expr | undefined }[] = [];
  const consider = (child: Exposed, parent: Exposed) => {
    for (const key of child.foreignKeys) {
      const pairs = key.fields.map((field, i) => [child.column(field), parent.column(key.targets[i])]);
      if (!parent.ref.mapper.overlaps(key.parent) || pairs.flat().includes(undefined)) continue;
      const text = `${describeKey(key.fields)} of ${child.ref.name} to ${parent.ref.name}`;
      choices.push({ text, on: allOf(pairs.map(([from, to]) => equals(from as Expr, to as Expr))) });
    }
  };
  for (const near of left.flatMap((item) => expose(item, item === adapter))) {
    for (const far of expose(target, false)) {
      consider(far, near);
      consider(near, far);
    }
  }
  if (choices.length === 1) return choices[0].on;
  const sides = `${target.name} and ${left.map((item) => item.name).join(', ')}`;
  throw new InvalidStatementError(
    choices.length === 0
      ? `No foreign key links ${sides}. Give the join a condition, a relationship, or use crossJoin().`
      : `Several foreign keys link ${sides}: ${choices.map((choice) => choice.text).join('; ')}. Give the join a condition or a relationship.`,
  );
}
