import type { Condition, Expression } from '../sql/expression.js';
import type { Ordering, Typed } from '../sql/operands.js';
import type { Cascade, RelationshipKind } from './model.js';

/** A side whose entity the types cannot know: the owner is still being declared. */
type AnySide = { readonly c: Readonly<Record<string, Expression<unknown, never, never>>> };
// `Far` is used as it is, since a conditional type over it would make entities' types circular.
type JoinFunction<Near, Far> = (near: Near, far: Far) => Condition;
type Order = Typed | Ordering | readonly (Typed | Ordering)[];

/** Options of every relationship. `Inverse` is the names of the target's fields. */
export interface RelationshipOptions<Target = unknown, Inverse extends string = string> {
  /** The relationship on the target that is the other side of this one. */
  readonly inverse?: Inverse;
  /** The field or fields of the foreign key, when there are several to choose from. For a many-to-many, those that point at the owner. */
  readonly foreignKey?: string | readonly string[];
  /** The default is save-update and merge. `'all'` adds refresh-expire, expunge and delete. */
  readonly cascade?: readonly (Cascade | 'all')[];
  /** `false` keeps a change made on the inverse side from adding the target to the session. */
  readonly cascadeBackrefs?: boolean;
  /** `true` leaves children that are not loaded to ON DELETE; `'all'` leaves every child. */
  readonly passiveDeletes?: boolean | 'all';
  /** A target may have only one owner through this relationship. */
  readonly singleParent?: boolean;
  /** The order of the members. A to-one that matches several rows takes the first. */
  readonly orderBy?: Order | ((target: Target) => Order);
  /** Loads the relationship with every query for its owner. */
  readonly load?: 'selectin' | 'joined';
  /** The join from the owner to the target, or to `through`. As a function it is given the two sides. */
  readonly primaryJoin?: Condition | JoinFunction<AnySide, Target>;
  /** It can be read, joined and loaded, but not changed. */
  readonly viewOnly?: boolean;
}

/** Options of `manyToMany`. */
export interface ManyToManyOptions<Target = unknown, Inverse extends string = string>
  extends Omit<RelationshipOptions<Target, Inverse>, 'primaryJoin'> {
  /** The association entity. With `viewOnly` it may be a subquery over several tables. */
  readonly through: { readonly c: object };
  /** The join from the owner to `through`. */
  readonly primaryJoin?: Condition | JoinFunction<AnySide, AnySide>;
  /** The join from `through` to the target. */
  readonly secondaryJoin?: Condition | JoinFunction<AnySide, Target>;
}

declare const related: unique symbol;

/** A relationship's declaration. */
export class RelationshipSpec<Target = unknown, Many extends boolean = boolean> {
  declare readonly [related]: { readonly target: Target; readonly many: Many };
  /** @internal */
  readonly kind: RelationshipKind;
  /** @internal */
  readonly target: unknown;
  /** @internal */
  readonly options: Partial<ManyToManyOptions>;

  /** @internal */
  constructor(kind: RelationshipKind, target: unknown, options: object) {
    this.kind = kind;
    this.target = target;
    this.options = options;
  }
}

type Relatable = { readonly c: object };
type Names<Target extends Relatable> = keyof Target['c'] & string;

/** The objects whose foreign key points at this one. */
export function hasMany<Target extends Relatable>(
  target: Target,
  options: NoInfer<RelationshipOptions<Target, Names<Target>>> = {},
): RelationshipSpec<Target, true> {
  return new RelationshipSpec('hasMany', target, options);
}

/** The one object whose foreign key points at this one. */
export function hasOne<Target extends Relatable>(
  target: Target,
  options: NoInfer<RelationshipOptions<Target, Names<Target>>> = {},
): RelationshipSpec<Target, false> {
  return new RelationshipSpec('hasOne', target, options);
}

/** The object that this one's foreign key points at. */
export function belongsTo<Target extends Relatable>(
  target: Target,
  options: NoInfer<RelationshipOptions<Target, Names<Target>>> = {},
): RelationshipSpec<Target, false> {
  return new RelationshipSpec('belongsTo', target, options);
}

/** The objects that are linked to this one by rows of `through`. */
export function manyToMany<Target extends Relatable>(
  target: Target,
  options: NoInfer<ManyToManyOptions<Target, Names<Target>>>,
): RelationshipSpec<Target, true> {
  return new RelationshipSpec('manyToMany', target, options ?? {});
}
