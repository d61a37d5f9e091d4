import { InvalidStatementError } from '../../errors.js';
import { EntityRef, fieldRefOf } from '../../mapping/refs.js';
import { fingerprint } from '../../sql/fingerprint.js';
import type { Expr } from '../../sql/tree.js';
import { findOwn } from '../../sql/walk.js';
import type { FromRef } from '../spec.js';
import type { DerivedRef } from '../subquery.js';
import type { DerivedBinding, EntityBinding } from './bindings.js';

/** The FROM item that gives an entity, alias or subquery its rows. */
export function fromRefOf(ref: FromRef): FromRef {
  return ref instanceof EntityRef ? ((ref.alias?.subquery as DerivedRef | undefined) ?? ref) : ref;
}

/** The names that one select has in FROM, inside those of the selects around it. */
export class Scope {
  readonly parent: Scope | undefined;
  readonly entities = new Map<EntityRef, EntityBinding>();
  readonly subqueries = new Map<DerivedRef, DerivedBinding>();
  /** The subquery of `fromSelf`, a set operation or `fromStatement`. */
  adapter: DerivedBinding | undefined;
  /** What `identityToken()` means here. */
  first: (() => Expr) | undefined;
  #adapted: Map<Expr | string, number> | undefined;

  constructor(parent: Scope | undefined) {
    this.parent = parent;
  }

  /** This very entity or alias, in this select. */
  ownEntity(ref: EntityRef): EntityBinding | undefined {
    const direct = this.entities.get(ref);
    if (direct) return direct;
    const viewed = ref.alias?.subquery && this.subqueries.get(ref.alias.subquery as DerivedRef);
    if (viewed) return viewed.view(ref, ref.alias?.origin);
    const derived = this.adapter?.ref;
    return derived?.origins.includes(ref) ? this.adapter?.view(ref, ref) : undefined;
  }

  /** A class's columns also mean those of its parent or subclass, when that is what the select reads. */
  ownRelative(ref: EntityRef, inheritedOnly = false): EntityBinding | undefined {
    if (ref.alias) return undefined;
    const fits = (other: EntityRef) =>
      !other.alias && (inheritedOnly ? other.mapper.isA(ref.mapper) : other.mapper.overlaps(ref.mapper));
    for (const [other, binding] of this.entities) if (fits(other)) return binding;
    const origin = this.adapter?.ref?.origins.find(fits);
    return origin && this.adapter?.view(origin, origin);
  }

  /** Whether this select or one around it reads the name. */
  reads(ref: FromRef): boolean {
    const isOwn =
      ref instanceof EntityRef ? (this.ownEntity(ref) ?? this.ownRelative(ref, true)) : this.subqueries.get(ref);
    return isOwn !== undefined || (this.parent?.reads(ref) ?? false);
  }

  entity(ref: EntityRef): EntityBinding {
    for (let scope: Scope | undefined = this; scope; scope = scope.parent) {
      const binding = scope.ownEntity(ref);
      if (binding) return binding;
    }
    for (let scope: Scope | undefined = this; scope; scope = scope.parent) {
      const binding = scope.ownRelative(ref);
      if (binding) return binding;
    }
    throw notInFrom(ref);
  }

  subquery(ref: DerivedRef): DerivedBinding {
    const binding = this.subqueries.get(ref) ?? this.parent?.subquery(ref);
    if (!binding) throw notInFrom(ref);
    return binding;
  }

  /**
   * The adapter's column for a computed expression that it selects. An aggregate must be the very same object after
   * `fromSelf`, since a new `count()` there counts the subquery's rows.
   */
  adaptedPosition(node: Expr): number | undefined {
    const derived = this.adapter?.ref;
    if (!derived || node.kind === 'value' || fieldRefOf(node)) return undefined;
    this.#adapted ??= new Map(
      derived.outputs
        .flatMap(({ node: output }, i): [Expr | string, number][] => [
          [output, i],
          [fingerprint(output), i],
        ])
        .reverse(),
    );
    const byShape =
      derived.body.kind === 'set' ||
      findOwn([node], (part) => part.kind === 'aggregate' || part.kind === 'window').length === 0;
    return this.#adapted.get(node) ?? (byShape ? this.#adapted.get(fingerprint(node)) : undefined);
  }
}

function notInFrom(ref: FromRef): InvalidStatementError {
  return new InvalidStatementError(
    `A column of ${ref.name} is used where that is not in FROM. Join it first, or test it with exists().`,
  );
}
