import { InvalidStatementError } from '../errors.js';
import { type Condition, Expression } from '../sql/expression.js';
import { allOf } from '../sql/nodes.js';
import { condition, unresolved } from '../sql/operands.js';
import type { Expr } from '../sql/tree.js';
import { BOOLEAN } from '../values/types.js';
import type { EntitySource, FieldsOf } from './entity-types.js';
import type { Mapper } from './mapper.js';
import type { Field, Relationship } from './model.js';

/** Under this key, an entity's class or an alias has its `EntityRef`, and a subquery itself. */
export const REF = Symbol('shardwise.ref');

export interface AliasTraits {
  /** The subquery that holds the entity's columns. */
  readonly subquery?: object;
  /** The occurrence inside that subquery that is meant. */
  readonly origin?: EntityRef;
  /** Made by a loader: as its target, or as the parent whose rows are already loaded. */
  readonly role?: 'loaded' | 'parent';
}

/** An entity as a statement names it: the entity itself, or an alias. */
export class EntityRef {
  readonly mapper: Mapper;
  readonly alias: AliasTraits | undefined;
  #attributes: Record<string, unknown> | undefined;
  #source: EntitySource | undefined;

  constructor(mapper: Mapper, alias?: AliasTraits) {
    this.mapper = mapper;
    this.alias = alias;
  }

  get name(): string {
    return this.alias ? `an alias of ${this.mapper.name}` : this.mapper.name;
  }

  /** What a user's function is given for this occurrence. */
  get source(): EntitySource {
    this.#source ??= (this.alias
      ? Object.freeze({ c: this.attributes, [REF]: this })
      : this.mapper.type) as unknown as EntitySource;
    return this.#source;
  }

  get attributes(): Record<string, unknown> {
    this.#attributes ??= Object.freeze(
      Object.fromEntries([
        ...this.mapper.fields.map((field) => [
          field.key,
          new Expression(unresolved(new FieldRef(this, field), field.type), field.subject),
        ]),
        ...[...this.mapper.relationshipKeys].map((key) => [key, new RelationshipAttribute(this, key)]),
      ]),
    );
    return this.#attributes as Record<string, unknown>;
  }

  column(field: Field): Expression {
    return (
      this.mapper.byKey.get(field.key) === field
        ? this.attributes[field.key]
        : new Expression(unresolved(new FieldRef(this, field), field.type), field.subject)
    ) as Expression;
  }
}

export function refOf(source: unknown): object | undefined {
  return (typeof source === 'function' || typeof source === 'object') && source !== null
    ? (source as { [REF]?: object })[REF]
    : undefined;
}

export function entityRefOf(source: unknown): EntityRef | undefined {
  const ref = refOf(source);
  return ref instanceof EntityRef ? ref : undefined;
}

export class FieldRef {
  readonly owner: EntityRef;
  readonly field: Field;

  constructor(owner: EntityRef, field: Field) {
    this.owner = owner;
    this.field = field;
  }
}

export function fieldRefOf(input: unknown): FieldRef | undefined {
  const node = input instanceof Expression ? input.node : (input as Expr | undefined);
  return node?.kind === 'unresolved' && node.target instanceof FieldRef ? node.target : undefined;
}

/** The shard of an entity's row; without an owner, of the select's first table. */
export class TokenRef {
  readonly owner: EntityRef | undefined;

  constructor(owner: EntityRef | undefined) {
    this.owner = owner;
  }
}

/** `any` or `has` of a relationship. */
export class RelatedTest {
  readonly attribute: RelationshipAttribute;

  constructor(attribute: RelationshipAttribute) {
    this.attribute = attribute;
  }
}

declare const target: unique symbol;

/** A relationship in a statement: something to join along, to load or to test. */
export class RelationshipAttribute<Target = unknown> {
  declare readonly [target]: Target;
  /** @internal */
  readonly owner: EntityRef;
  /** @internal */
  readonly key: string;
  /** @internal The alias or subclass given to `ofType`. */
  readonly narrowed: EntityRef | undefined;
  /** @internal The conditions given to `and`. */
  readonly extra: Expr | undefined;

  /** @internal */
  constructor(owner: EntityRef, key: string, narrowed?: EntityRef, extra?: Expr) {
    this.owner = owner;
    this.key = key;
    this.narrowed = narrowed;
    this.extra = extra;
  }

  /** @internal */
  get relationship(): Relationship {
    return this.owner.mapper.relationship(this.key);
  }

  /** @internal The occurrence that stands at the far end. */
  get targetRef(): EntityRef {
    const { targetRef, target } = this.relationship;
    return this.narrowed ?? (targetRef.alias?.subquery ? targetRef : target.ref);
  }

  /** The same relationship, leading to an alias or a subentity of its target. */
  ofType<E extends EntitySource<FieldsOf<Target>>>(source: E): RelationshipAttribute<E> {
    const ref = entityRefOf(source);
    const { target, subject } = this.relationship;
    if (!ref?.mapper.isA(target))
      throw new InvalidStatementError(
        `${subject} leads to ${target.name}, so ofType() takes an alias or a subentity of that.`,
      );
    return new RelationshipAttribute(this.owner, this.key, ref, this.extra);
  }

  /** Adds conditions to the join's ON. */
  and(...conditions: readonly Condition[]): RelationshipAttribute<Target> {
    const extra = allOf([
      this.extra,
      ...conditions.map((term) => condition(term, `${this.owner.mapper.name}.${this.key}`)),
    ]);
    return new RelationshipAttribute(this.owner, this.key, this.narrowed, extra);
  }

  /** True when the collection has a member that meets the conditions. */
  any(...conditions: readonly Condition[]): Expression<boolean, 'boolean', never> {
    return new Expression(
      unresolved(new RelatedTest(this.and(...conditions)), BOOLEAN),
      `${this.owner.mapper.name}.${this.key}`,
    );
  }

  /** True when the related object exists and meets the conditions. */
  has(...conditions: readonly Condition[]): Expression<boolean, 'boolean', never> {
    return this.any(...conditions);
  }
}
