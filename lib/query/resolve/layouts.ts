import { InvalidStatementError } from '../../errors.js';
import type { Field, Relationship } from '../../mapping/model.js';
import { EntityRef } from '../../mapping/refs.js';
import type { Expr, OrderTerm } from '../../sql/tree.js';
import { CriteriaOption, type LoadOption, type StatementOption, UndeferOption } from '../options.js';
import type { EntityLayout, JoinedLoad, LaterLoad } from '../shape.js';
import type { EntityBinding } from './bindings.js';
import type { JoinStep } from './from-clause.js';
import { type LoadStep, loadSteps } from './load-tree.js';
import { entityOf, occurrenceOf } from './occurrence.js';
import { relationshipOrder, relationshipStep, throughOccurrence } from './related.js';
import { type Context, Resolver } from './resolver.js';
import { Scope } from './scope.js';

/** The select that layouts take their columns from. */
export interface LayoutHost {
  readonly context: Context;
  add(expr: Expr): number;
  addJoin(step: JoinStep, order: readonly OrderTerm[]): void;
  /** An entity that the user's own statement joins. */
  joinedEntity(ref: EntityRef): EntityBinding;
}

/** Which relationships may be loaded from the same rows. */
export type Joining = 'all' | 'toOne' | 'none';

/** Decides which columns make objects, and adds the joins of eager loads. */
export class LayoutBuilder {
  repeatsRows = false;
  /** A collection is filled from the user's own join, so SQL's limit would cut it short. */
  containsCollection = false;
  readonly #host: LayoutHost;
  readonly #joining: Joining;
  readonly #useDefaults: boolean;
  readonly #undeferred: ReadonlySet<Field>;
  readonly #passedOn: readonly StatementOption[];

  constructor(host: LayoutHost, options: readonly StatementOption[], joining: Joining, useDefaults: boolean) {
    this.#host = host;
    this.#joining = joining;
    this.#useDefaults = useDefaults;
    this.#undeferred = new Set(options.flatMap((option) => (option instanceof UndeferOption ? option.fields : [])));
    this.#passedOn = options.filter((option) => option instanceof UndeferOption || option instanceof CriteriaOption);
  }

  layout(
    binding: EntityBinding,
    mapper: EntityLayout['mapper'],
    options: readonly LoadOption[],
    path: readonly Relationship[] = [],
  ): EntityLayout {
    const host = this.#host;
    const family = host.context.hierarchies.family(mapper);
    const position = (field: Field) => {
      if (field.spec.deferred && !this.#undeferred.has(field)) return -1;
      const expr = mapper.fields.includes(field) ? binding.field(field) : binding.tryField(field);
      return expr ? host.add(expr) : -1;
    };
    const variants = family.map((member) => ({ mapper: member, positions: member.fields.map(position) }));
    const { positions } = variants[0];
    const token = mapper.isSharded ? host.add(binding.token()) : -1;

    const joined: JoinedLoad[] = [];
    const later: LaterLoad[] = [];
    const skipDefault = (relationship: Relationship) =>
      !this.#useDefaults ||
      (relationship.load === 'joined' && path.some((step) => step === relationship || step === relationship.inverse));
    for (const step of loadSteps(options, family, skipDefault)) {
      const { relationship, extra } = step.attribute;
      const canJoin = this.#joining === 'all' || (this.#joining === 'toOne' && !relationship.many);
      if (step.strategy === 'selectin' || (step.strategy === 'joined' && !canJoin))
        later.push({ relationship, extra, options: [...step.rest, ...this.#passedOn] });
      else if (canJoin) joined.push(this.#joinedLoad(binding, step, [...path, relationship]));
      else
        throw new InvalidStatementError(
          `containsEager(${relationship.subject}) cannot be used here, where rows come in batches or from a write. Use selectinLoad().`,
        );
    }
    const discriminator = mapper.discriminator ? positions[mapper.discriminator.index] : -1;
    return {
      mapper,
      variants,
      discriminator,
      key: mapper.keyIndexes.map((index) => positions[index]),
      token,
      joined,
      later,
    };
  }

  #joinedLoad(
    owner: EntityBinding,
    { attribute, strategy, rest }: LoadStep,
    path: readonly Relationship[],
  ): JoinedLoad {
    const host = this.#host;
    const { context } = host;
    const { relationship, targetRef } = attribute;
    this.repeatsRows ||= relationship.kind !== 'belongsTo';
    if (strategy === 'contains') {
      this.containsCollection ||= relationship.many;
      return {
        relationship,
        layout: this.layout(host.joinedEntity(targetRef), targetRef.mapper, rest, path),
        partial: true,
      };
    }
    const site = { optional: true, forLoader: true };
    const target = occurrenceOf(
      targetRef.alias?.subquery ? targetRef : new EntityRef(relationship.target, { role: 'loaded' }),
      context,
      site,
    );
    const through = throughOccurrence(relationship, context, site);
    const binding = entityOf(target);
    const scope = new Scope(undefined);
    scope.entities.set(attribute.owner, owner).set(targetRef, binding);
    const extra = new Resolver(context, scope).condition(attribute.extra);
    host.addJoin(
      relationshipStep('left', relationship, { owner, through, target }, extra, context),
      relationshipOrder(relationship, binding, through, context),
    );
    return {
      relationship,
      layout: this.layout(binding, relationship.target, rest, path),
      partial: extra !== undefined || isFiltered(relationship, context.criteria),
    };
  }
}

/** Whether loader criteria may keep some of a relationship's members out. */
export function isFiltered({ target, association }: Relationship, options: readonly StatementOption[]): boolean {
  return options.some(
    (option) =>
      option instanceof CriteriaOption &&
      option.targets.some((mapper) => mapper.overlaps(target) || mapper === association?.mapper),
  );
}
