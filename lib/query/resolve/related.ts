import type { Relationship } from '../../mapping/model.js';
import { EntityRef, type RelatedTest } from '../../mapping/refs.js';
import { allOf, existsIn } from '../../sql/nodes.js';
import type { Expr, JoinType, OrderTerm } from '../../sql/tree.js';
import { present } from '../../support.js';
import type { FromRef } from '../spec.js';
import type { EntityBinding } from './bindings.js';
import { closeFrom, type JoinStep } from './from-clause.js';
import { entityOf, type Occurrence, occurrenceOf, register, type Site } from './occurrence.js';
import { type Context, Resolver } from './resolver.js';
import { Scope } from './scope.js';

/** A scope in which a relationship's own expressions mean these two ends, and nothing from the statement around. */
function relationshipScope(relationship: Relationship, owner: EntityBinding | undefined, target: EntityBinding): Scope {
  const scope = new Scope(undefined);
  scope.entities.set(relationship.target.ref, target).set(relationship.targetRef, target);
  if (!owner) return scope;
  scope.entities.set(relationship.ownerRef, owner);
  const isSelfReferential = relationship.owner.root === relationship.target.root;
  if (!isSelfReferential || relationship.targetRef.alias?.subquery || !relationship.plain)
    scope.entities.set(relationship.owner.ref, owner);
  return scope;
}

export function throughOccurrence({ through }: Relationship, context: Context, site: Site): Occurrence | undefined {
  return through && occurrenceOf(through as FromRef, context, site);
}

/** The step that joins `target` to `owner` along a relationship. */
export function relationshipStep(
  type: JoinType,
  relationship: Relationship,
  ends: { readonly owner: EntityBinding; readonly through: Occurrence | undefined; readonly target: Occurrence },
  extra: Expr | undefined,
  context: Context,
): JoinStep {
  const { owner, through, target } = ends;
  const scope = relationshipScope(relationship, owner, entityOf(target));
  if (through) register(scope, through);
  const resolver = new Resolver(context, scope);
  const primary = resolver.condition(relationship.primaryJoin);
  if (!through) return { type, target, on: allOf([primary, extra]) };
  const secondary = resolver.condition(relationship.secondaryJoin);
  // An inner join is written flat, where the target comes last. In an outer one, both tables are inside its ON.
  if (type === 'inner')
    return { type, target, through: { occurrence: through, on: allOf([secondary, extra]) }, on: primary };
  return { type, target, through: { occurrence: through, on: secondary }, on: allOf([primary, extra]) };
}

export function relationshipOrder(
  relationship: Relationship,
  target: EntityBinding,
  through: Occurrence | undefined,
  context: Context,
): OrderTerm[] {
  const scope = relationshipScope(relationship, undefined, target);
  if (through) register(scope, through);
  const resolver = new Resolver(context, scope);
  return relationship.orderBy.map((term) => ({ ...term, expr: resolver.expr(term.expr) }));
}

/** `any` and `has`. Inside the condition, the target's name means the related row even when the owner is of the same class. */
export function resolveRelated({ attribute }: RelatedTest, outer: Resolver): Expr {
  const { relationship } = attribute;
  const context = { ...outer.context, depth: outer.context.depth + 1 };
  const owner = outer.scope.entity(attribute.owner);
  const through = throughOccurrence(relationship, context, { optional: false });
  const target = occurrenceOf(attribute.targetRef, context, { optional: false });
  const scope = new Scope(outer.scope);
  if (through && through.ref instanceof EntityRef) register(scope, through);
  register(scope, target);
  const extra = new Resolver(context, scope).condition(attribute.extra);
  const { from, where } = closeFrom([
    relationshipStep('left', relationship, { owner, through, target }, extra, context),
  ]);
  return existsIn(present(from), where);
}
