import { InvalidStatementError } from '../errors.js';
import type {
  ColumnKey,
  EntitySource,
  FieldsOf,
  KindOf,
  ObjectOf,
  SourceOf,
  ValueOf,
} from '../mapping/entity-types.js';
import { EntityRef, entityRefOf, fieldRefOf, RelationshipAttribute, refOf } from '../mapping/refs.js';
import { WindowCall } from '../sql/aggregates.js';
import type { Expression } from '../sql/expression.js';
import type { NameSet } from '../sql/names.js';
import { type Kind, Nestable, notAValue, Typed } from '../sql/operands.js';
import type { Expr } from '../sql/tree.js';
import { isPlainObject } from '../support.js';
import { describeValue } from '../values/accept.js';

type Selectable = Typed | EntitySource;

/** What a select gives for each row: an entity, one expression, or a record of these. */
export type Selection = Selectable | Readonly<Record<string, Selectable>>;

type NullIf<S, Optional> = [S & Optional] extends [never] ? never : null;
type ItemOf<I, Optional> =
  I extends Typed<infer T, Kind, infer S> ? T | NullIf<S, Optional> : ObjectOf<I> | NullIf<SourceOf<I>, Optional>;

/** The row of a selection. `Optional` names the sources on the far side of outer joins. */
export type RowOf<Sel, Optional = never> = Sel extends Selectable
  ? ItemOf<Sel, Optional>
  : { -readonly [P in keyof Sel]: ItemOf<Sel[P], Optional> };

type ColumnOf<I, Optional, S extends string> =
  I extends Typed<unknown, infer K> ? Expression<ItemOf<I, Optional>, K, S> : never;
type EntityColumns<E, Optional, S extends string, F = FieldsOf<E>> = {
  readonly [P in ColumnKey<F>]: Expression<ValueOf<F[P]> | NullIf<SourceOf<E>, Optional>, KindOf<F[P]>, S>;
};
type Intersection<U> = (U extends unknown ? (member: U) => void : never) extends (member: infer I) => void ? I : never;
type MemberColumns<I, Optional, S extends string> = I extends EntitySource ? EntityColumns<I, Optional, S> : never;

/** The columns of a selection by their labels. An entity stands for its fields. */
export type ColumnsOf<Sel, Optional, S extends string> = Sel extends Typed
  ? Readonly<Record<string, ColumnOf<Sel, Optional, S>>>
  : Sel extends EntitySource
    ? EntityColumns<Sel, Optional, S>
    : { readonly [P in keyof Sel as Sel[P] extends Typed ? P : never]: ColumnOf<Sel[P], Optional, S> } & Intersection<
        MemberColumns<Sel[keyof Sel], Optional, S>
      >;

export interface SelectionSpec {
  /** The keys of a record; undefined for a single entity or expression. */
  readonly keys: readonly string[] | undefined;
  readonly items: readonly (EntityRef | Expr)[];
}

function readItem(input: unknown, subject: string): EntityRef | Expr {
  if (input instanceof Typed) return input.node;
  const ref = entityRefOf(input);
  if (ref) return ref;
  if (input instanceof Nestable) throw notAValue(subject);
  let remedy = 'Wrap a value in literal().';
  if (input instanceof WindowCall) remedy = 'Call over() on a window function.';
  else if (input instanceof RelationshipAttribute) remedy = 'Join or load a relationship.';
  else if (refOf(input)) remedy = "Select a subquery's columns, from its c.";
  throw new InvalidStatementError(
    `${subject} takes an entity, a column, or a record of these, but got ${describeValue(input)}. ${remedy}`,
  );
}

export function readSelection(input: unknown, subject: string): SelectionSpec {
  if (!isPlainObject(input) || refOf(input)) return { keys: undefined, items: [readItem(input, subject)] };
  const keys = Object.keys(input);
  if (keys.length === 0) throw new InvalidStatementError(`${subject} needs at least one entity or column.`);
  return { keys, items: keys.map((key) => readItem(input[key], `'${key}' in ${subject}`)) };
}

/** One column of a select that is read by another. */
export interface LabelledNode {
  /** Its name in `c` and in `selected`. */
  readonly key: string;
  readonly node: Expr;
  /** It is there because its whole entity is selected. */
  readonly isOfEntity?: boolean;
}

/** A record's own keys come first; a field whose name is taken is numbered: `id`, `id_1`. */
export function flatten({ keys, items }: SelectionSpec): LabelledNode[] {
  const taken = new Set(keys?.filter((_, i) => !(items[i] instanceof EntityRef)));
  const distinct = (name: string) => {
    let key = name;
    for (let n = 1; taken.has(key); n++) key = `${name}_${n}`;
    taken.add(key);
    return key;
  };
  return items.flatMap((item, i) => {
    if (item instanceof EntityRef)
      return item.mapper.fields.map((field) => ({
        key: distinct(field.key),
        node: item.column(field).node,
        isOfEntity: true,
      }));
    return [{ key: keys?.[i] ?? defaultKey(item), node: item }];
  });
}

function defaultKey(node: Expr): string {
  if (node.kind === 'unresolved' && 'key' in node.target) return String(node.target.key);
  return fieldRefOf(node)?.field.key ?? (node.kind === 'aggregate' ? node.fn : 'value');
}

/** Labels for SQL, which must be short and differ in more than case. */
export function sqlLabel(names: NameSet, key: string): string {
  return names.claim(/^[^\0]*[^\0 ]$/.test(key) && !/[\u{10000}-\u{10ffff}]/u.test(key) ? key : 'value');
}
