import type { Mapper } from '../../mapping/mapper.js';
import { EntityRef } from '../../mapping/refs.js';
import { allOf, anyOf, inList, negate } from '../../sql/nodes.js';
import type { Expr } from '../../sql/tree.js';
import type { CriteriaOption } from '../options.js';
import type { FromRef } from '../spec.js';
import type { DerivedRef } from '../subquery.js';
import { ownedBy } from '../tenancy.js';
import { DerivedBinding, type EntityBinding, TableBinding } from './bindings.js';
import { type Context, Resolver } from './resolver.js';
import { fromRefOf, Scope } from './scope.js';

/** One entity or subquery in FROM, with the conditions that must come with it. */
export interface Occurrence {
  readonly ref: FromRef;
  readonly binding: TableBinding | DerivedBinding;
  readonly filter: Expr | undefined;
}

export interface Site {
  /** An outer join may leave it without a row. */
  readonly optional: boolean;
  /** The scope that a subquery may refer to. */
  readonly outer?: Scope | undefined;
  /** A relationship is being loaded through it. */
  readonly forLoader?: boolean;
}

/**
 * The one way in which a table enters a statement. Whatever shape the query has, the tenant's filter and the loader
 * criteria cannot be forgotten, because they are attached here.
 */
export function occurrenceOf(ref: FromRef, context: Context, site: Site): Occurrence {
  const item = fromRefOf(ref);
  if (!(item instanceof EntityRef)) {
    const inner = site.forLoader ? loaderContext(context) : context;
    const binding = new DerivedBinding(item, context.nested.derived(item, inner, site.outer), site.optional);
    const origin = ref instanceof EntityRef ? ref.alias?.origin : undefined;
    if (!origin || !(ref instanceof EntityRef) || origin.mapper.isA(ref.mapper))
      return { ref, binding, filter: undefined };
    // The subquery selects a base class, and the alias stands for one of its subclasses.
    return { ref, binding, filter: isOfClass(binding.view(ref, origin), ref.mapper, context) };
  }
  context.hierarchies.require(item.mapper);
  const binding = new TableBinding(item.mapper, site.optional);
  return {
    ref,
    binding,
    filter: allOf([
      entityFilter(item, binding, site.forLoader ? loaderContext(context) : context),
      ownedBy(binding.root, context.tenant),
    ]),
  };
}

function loaderContext(context: Context): Context {
  return context.isLoader ? context : { ...context, isLoader: true };
}

export function register(scope: Scope, { ref, binding }: Occurrence): void {
  if (binding instanceof TableBinding) scope.entities.set(ref as EntityRef, binding);
  else scope.subqueries.set(fromRefOf(ref) as DerivedRef, binding);
}

/** The entity that an occurrence stands for. */
export function entityOf({ ref, binding }: Occurrence): EntityBinding {
  return binding instanceof TableBinding ? binding : binding.view(ref as EntityRef, (ref as EntityRef).alias?.origin);
}

export function isOfClass(binding: EntityBinding, mapper: Mapper, context: Context): Expr | undefined {
  const { discriminator } = mapper;
  const identities = context.hierarchies
    .family(mapper)
    .flatMap(({ identity }) => (identity === undefined ? [] : [[identity]]));
  return discriminator && inList([binding.field(discriminator)], identities);
}

/** What narrows a table to the rows of this class that the loader criteria let through. */
export function entityFilter(ref: EntityRef, binding: EntityBinding, context: Context): Expr | undefined {
  const { mapper } = ref;
  const sharesTable = mapper.parent?.table === mapper.table;
  if (!sharesTable && context.criteria.length === 0) return undefined;
  return allOf([sharesTable ? isOfClass(binding, mapper, context) : undefined, criteriaFilter(ref, binding, context)]);
}

export function criteriaFilter(ref: EntityRef, binding: EntityBinding, context: Context): Expr | undefined {
  const applying = context.criteria.filter((option) => applies(option, ref, context));
  return allOf(
    applying.flatMap((option) =>
      option.targets
        .filter((target) => target.overlaps(ref.mapper))
        .map((target) => criterion(option, target, ref, binding, context)),
    ),
  );
}

function applies({ settings }: CriteriaOption, { alias }: EntityRef, context: Context): boolean {
  if (alias?.role === 'parent' || (settings.loaderOnly && !context.isLoader)) return false;
  return settings.includeAliases || !alias || alias.role === 'loaded';
}

function criterion(
  option: CriteriaOption,
  target: Mapper,
  ref: EntityRef,
  binding: EntityBinding,
  context: Context,
): Expr | undefined {
  const scope = new Scope(undefined);
  scope.entities.set(target.ref, binding).set(ref, binding);
  scope.first = () => binding.token();
  // A criterion that reads its own entity must not be applied inside itself without end.
  const resolver = new Resolver({ ...context, criteria: context.criteria.filter((other) => other !== option) }, scope);
  if (ref.mapper.isA(target)) return resolver.condition(option.conditionFor(ref));
  // The criterion is about a subclass, so rows of the other classes pass.
  const isTarget = isOfClass(binding, target, context);
  const condition = resolver.condition(option.conditionFor(target.ref));
  return isTarget && condition && anyOf([negate(isTarget), condition]);
}
