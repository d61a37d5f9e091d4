import type { Collection } from '../objects/collection.js';
import type { Expression, Input } from '../sql/expression.js';
import type { Kind } from '../sql/operands.js';
import type { TypeHolder } from '../sql/type-holder.js';
import type { Column, Flag, ReferenceOptions, Thunk } from './column.js';
import type { RelationshipAttribute } from './refs.js';
import type { RelationshipSpec } from './relationships.js';

/** An entity's fields: columns, and relationships inside a function. */
export type FieldMap = Readonly<Record<string, TypeHolder | Thunk>>;

export type ColumnKey<F> = { [P in keyof F]: F[P] extends TypeHolder ? P : never }[keyof F] & string;
export type RelationshipKey<F> = Exclude<keyof F, ColumnKey<F>> & string;

type FlagsOf<C> = C extends Column<infer _T, infer _K, infer G extends Flag> ? G : never;
type Flagged<F, G extends Flag> = {
  [P in keyof F]: F[P] extends TypeHolder ? ([Extract<FlagsOf<F[P]>, G>] extends [never] ? never : P) : never;
}[keyof F];

export type ValueOf<C> = C extends TypeHolder<infer T> ? T : never;
export type KindOf<C> = C extends TypeHolder<unknown, infer K> ? K : never;
export type InputOf<C> = C extends TypeHolder<infer T, infer K extends Kind> ? Input<T, K> | Extract<T, null> : never;
export type WritableKey<F> = Exclude<ColumnKey<F>, Flagged<F, 'computed'>>;

type Related<R> = R extends () => RelationshipSpec<infer Target, infer Many>
  ? Many extends true
    ? Collection<ObjectOf<Target>>
    : ObjectOf<Target> | null
  : never;
type RelatedInput<R> = R extends () => RelationshipSpec<infer Target, infer Many>
  ? Many extends true
    ? Iterable<ObjectOf<Target>>
    : ObjectOf<Target> | null
  : never;

/** The properties of an entity's objects. */
export type Instance<F> = { -readonly [P in keyof F]: F[P] extends TypeHolder<infer T> ? T : Related<F[P]> };

type RequiredKey<F, Filled> = Exclude<ColumnKey<F>, Flagged<F, 'optional' | 'computed'> | Filled>;

/** The columns of a new row. `Filled` names those that a tenant, a parent or the class supplies. */
export type RowInit<F, Filled> = { [P in RequiredKey<F, Filled>]: InputOf<F[P]> } & {
  [P in Exclude<WritableKey<F>, RequiredKey<F, Filled>>]?: InputOf<F[P]>;
};

/** What an entity's constructor takes. */
export type Init<F, Filled> = RowInit<F, Filled> & { [P in RelationshipKey<F>]?: RelatedInput<F[P]> };

/** The `c` of an entity or alias. `S` names it in the types of outer joins. */
export type Attributes<F, S extends string> = {
  readonly [P in keyof F]: F[P] extends TypeHolder<infer T, infer K>
    ? Expression<T, K, S>
    : F[P] extends () => RelationshipSpec<infer Target>
      ? RelationshipAttribute<Target>
      : never;
};

declare const shape: unique symbol;

/** What a statement can read objects from: an entity or an alias of one. */
export interface EntitySource<F = unknown, S extends string = string, Filled = unknown> {
  readonly c: object;
  readonly [shape]: { readonly fields: F; readonly source: S; readonly filled: Filled };
}

/** The class that `entity` and `subentity` return. */
export interface EntityClass<F, S extends string, Filled, Base = unknown> extends EntitySource<F, S, Filled> {
  new (
    ...init: [RequiredKey<F, Filled>] extends [never] ? [init?: Init<F, Filled>] : [init: Init<F, Filled>]
  ): Base & Instance<F>;
  /** Its columns and relationships, for statements. */
  readonly c: Attributes<F, S>;
}

/** Any entity's class. */
export type AnyEntity = EntitySource & (abstract new (...init: never) => object);

declare const instance: unique symbol;

/** A second occurrence of an entity in a statement. */
export interface Alias<O = object, F = unknown, S extends string = string> extends EntitySource<F, S, never> {
  /** The columns and relationships of this occurrence. */
  readonly c: Attributes<F, S>;
  readonly [instance]: O;
}

/** The type of an entity's or an alias's objects. */
export type ObjectOf<E> = E extends abstract new (
  ...init: never
) => infer O
  ? O
  : E extends { readonly [instance]: infer O }
    ? O
    : never;
export type FieldsOf<E> = E extends { readonly [shape]: { readonly fields: infer F } } ? F : never;
export type SourceOf<E> = E extends { readonly [shape]: { readonly source: infer S extends string } } ? S : never;
export type FilledOf<E> = E extends { readonly [shape]: { readonly filled: infer Filled } } ? Filled : never;

type KeyRecord<F> = { readonly [P in Flagged<F, 'key'>]: InputOf<F[P]> };
type LoneKey<F, P = Flagged<F, 'key'>> = P extends keyof F
  ? [Exclude<Flagged<F, 'key'>, P>] extends [never]
    ? InputOf<F[P]>
    : never
  : never;

/** A primary key: its value, or for a composite one an object with each of its fields. */
export type PrimaryKey<E> = LoneKey<FieldsOf<E>> | KeyRecord<FieldsOf<E>>;

/** An index: its fields, or these with more to say. */
export type IndexOptions<Key extends string = string> =
  readonly Key[] | { readonly fields: readonly Key[]; readonly unique?: boolean | 'shard'; readonly name?: string };

/** A foreign key of several columns: `{ fields: ['a', 'b'], references: () => [X.c.a, X.c.b] }`. */
export interface ForeignKeyOptions<Key extends string = string> extends ReferenceOptions {
  readonly fields: readonly Key[];
  readonly references: Thunk;
}

/** Options that entities and subentities share. */
export interface TableOptions<Key extends string = string, Linked extends Key = Key> {
  readonly indexes?: readonly IndexOptions<Key>[];
  readonly foreignKeys?: readonly ForeignKeyOptions<Linked>[];
  /** The discriminator's value in this class's rows. */
  readonly identity?: string | number;
  /** Whether an object with several owning parents is an orphan once `'any'` lets go, the default, or `'all'` have. */
  readonly orphanWhen?: 'any' | 'all';
}

/** Options of `entity`. With no placement, the rows live on the home shard. */
export interface EntityOptions<Key extends string = string, Filled extends Key = Key>
  extends TableOptions<Key, Filled> {
  /** Rows live on the shard that the chooser gives for this field's value. */
  readonly shardKey?: Filled;
  /** Rows live with the row that this foreign key refers to. */
  readonly shardWith?: Filled;
  /** Every shard has a full copy. */
  readonly replicated?: boolean;
  /** The field that says which subentity a row is. */
  readonly discriminator?: Filled;
}

/** Options of `subentity`. */
export interface SubentityOptions<Key extends string = string, Filled extends Key = Key>
  extends TableOptions<Key, Filled> {
  /** The discriminator's value in the rows of this class. */
  readonly identity: string | number;
  /** A table of its own, joined to the parent's. Without it the fields go into the parent's table. */
  readonly table?: string;
  /** The foreign key that joins the two tables: its field, or `() => Child.c.key.eq(Parent.c.id)`. */
  readonly inheritCondition?: Key | Thunk;
}
