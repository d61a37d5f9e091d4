import { InvalidStatementError, InvalidValueError } from '../errors.js';
import type {
  AnyEntity,
  ColumnKey,
  FieldsOf,
  FilledOf,
  InputOf,
  KindOf,
  RowInit,
  ValueOf,
  WritableKey,
} from '../mapping/entity-types.js';
import { acceptField, checkWritable } from '../mapping/fields.js';
import type { Mapper } from '../mapping/mapper.js';
import type { Field } from '../mapping/model.js';
import { EntityRef, entityRefOf, fieldRefOf } from '../mapping/refs.js';
import type { Condition, Expression } from '../sql/expression.js';
import { allOf, value } from '../sql/nodes.js';
import { condition, Nestable, notAValue, Typed } from '../sql/operands.js';
import type { Expr } from '../sql/tree.js';
import { assignable } from '../sql/typing.js';
import { checkOptions } from '../support.js';
import { describeValue } from '../values/accept.js';
import { copyValue } from '../values/copy.js';
import type { Row } from '../values/types.js';
import { readOptions, type StatementOption, shardOf } from './options.js';
import { type RowOf, readSelection, type Selection } from './selection.js';
import type { ChangeSpec, InsertSpec, SelectSpec, WriteSpec } from './spec.js';

type NumericKind = 'number' | 'bigint' | 'decimal';
type Computable<C> = KindOf<C> extends NumericKind ? Typed<unknown, NumericKind> : Typed<unknown, KindOf<C>>;

/** New values for some of an entity's columns: plain values or expressions. */
export type Changes<E, F = FieldsOf<E>> = { readonly [P in WritableKey<F>]?: InputOf<F[P]> | Computable<F[P]> };

/** The columns of the row that could not be inserted. */
export type Incoming<E, F = FieldsOf<E>> = {
  readonly [P in ColumnKey<F>]: Expression<ValueOf<F[P]>, KindOf<F[P]>, never>;
};

/** What to do when a row with the same key is already on the shard. Without `set`, nothing. */
export interface ConflictOptions<E> {
  /** The columns of the primary key or of a unique rule. The default is the primary key. */
  readonly target?: readonly Typed[];
  readonly set?: Changes<E> | ((incoming: Incoming<E>) => Changes<E>);
}

declare const row: unique symbol;

/** An insert, update or delete. Its rows are those of `returning`. */
export abstract class Write<R = unknown> {
  declare readonly [row]: R;
  abstract readonly kind: 'insert' | 'update' | 'delete';
  /** @internal */
  abstract readonly spec: WriteSpec;
}

function targetOf(entity: unknown, subject: string): EntityRef {
  const ref = entityRefOf(entity);
  if (!ref || ref.alias)
    throw new InvalidStatementError(`${subject} takes an entity, but got ${ref ? 'an alias' : describeValue(entity)}.`);
  return ref;
}

function recordOf(input: unknown, subject: string): Record<string, unknown> {
  if (typeof input === 'object' && input !== null && !Array.isArray(input)) return input as Record<string, unknown>;
  throw new InvalidValueError(`${subject} takes an object of fields, but got ${describeValue(input)}.`);
}

function readChanges(mapper: Mapper, input: unknown, earlier: ReadonlyMap<Field, Expr> = new Map()): Map<Field, Expr> {
  const changes = new Map(earlier);
  for (const [key, given] of Object.entries(recordOf(input, `set() on ${mapper.name}`))) {
    const field = mapper.field(key);
    checkWritable(field);
    if (field === mapper.discriminator)
      throw new InvalidValueError(
        `${field.subject} says which class a row is, and cannot be changed. Delete the row and add one of the other class.`,
      );
    if (given instanceof Nestable) throw notAValue(field.subject);
    changes.set(
      field,
      given instanceof Typed
        ? assignable(given.node, field.type, field.subject)
        : value(field.type, copyValue(acceptField(field, given))),
    );
  }
  return changes;
}

/** A user's row as values by field index. */
export function readRow(mapper: Mapper, input: unknown): Row {
  const record = recordOf(input, `A row of ${mapper.name}`);
  const values: Row = mapper.emptyRow();
  for (const key of Object.keys(record)) {
    const field = mapper.field(key);
    checkWritable(field);
    values[field.index] = copyValue(acceptField(field, record[key]));
  }
  return values;
}

type NewRow<E> = RowInit<FieldsOf<E>, FilledOf<E>>;

function sourceOfRows(select: Nestable<object>): SelectSpec {
  const { spec } = select as unknown as { spec: SelectSpec };
  if (spec.write)
    throw new InvalidStatementError('values() cannot take a select that reads from a write. Run that on its own.');
  if (shardOf(spec.options) !== undefined)
    throw new InvalidStatementError(
      "onShard() holds for a whole statement. In an insert's select, compare identityToken() with the id.",
    );
  return spec;
}

/** An insert of many rows, split by shard. Defaults and generated ids apply as they do to objects. */
export class Insert<E = unknown, R = never> extends Write<R> {
  readonly kind = 'insert';
  /** @internal */
  readonly spec: InsertSpec;

  /** @internal */
  constructor(spec: InsertSpec) {
    super();
    this.spec = spec;
  }

  /** Adds a row, a list of rows, or the records of a select whose keys are the entity's fields. */
  values(rows: NewRow<E> | readonly NewRow<E>[] | Nestable<object>): Insert<E, R> {
    const { target, rows: earlier, select } = this.spec;
    if (select || (earlier && rows instanceof Nestable))
      throw new InvalidStatementError('An insert takes either rows or one select.');
    if (rows instanceof Nestable) return new Insert({ ...this.spec, select: sourceOfRows(rows) });
    const added = Array.from(Array.isArray(rows) ? rows : [rows], (given) => readRow(target.mapper, given));
    return new Insert({ ...this.spec, rows: earlier ? earlier.concat(added) : added });
  }

  /** A conflict is found only on the shard that the row goes to. */
  onConflict(options: ConflictOptions<E> = {}): Insert<E, R> {
    checkOptions(options, ['target', 'set'], 'onConflict()', InvalidStatementError);
    const { mapper } = this.spec.target;
    const target = [options.target ?? mapper.primaryKey.map((field) => mapper.ref.column(field))]
      .flat()
      .map((column) => {
        const field = fieldRefOf(column)?.field;
        if (field && mapper.fields.includes(field)) return field;
        throw new InvalidStatementError(`The target of onConflict() is a list of columns of ${mapper.name}.`);
      });
    const incoming = new EntityRef(mapper, {});
    const given = typeof options.set === 'function' ? options.set(incoming.attributes as never) : options.set;
    return new Insert({
      ...this.spec,
      conflict: { target, incoming, set: 'set' in options ? readChanges(mapper, given) : new Map() },
    });
  }

  /** The rows come in no particular order. */
  returning<Sel extends Selection>(selection: Sel): Insert<E, RowOf<Sel>> {
    return new Insert({ ...this.spec, returning: readSelection(selection, 'returning()') });
  }

  /** Adds options, such as `onShard`, or loads for the objects of `returning`. */
  options(...options: readonly StatementOption[]): Insert<E, R> {
    return new Insert({ ...this.spec, options: [...this.spec.options, ...readOptions(options)] });
  }
}

function narrowed(spec: ChangeSpec, conditions: readonly Condition[]): ChangeSpec {
  return { ...spec, where: allOf([spec.where, ...conditions.map((term) => condition(term, 'where()'))]) };
}

/** An update of every row that matches. */
export class Update<E = unknown, R = never> extends Write<R> {
  readonly kind = 'update';
  /** @internal */
  readonly spec: ChangeSpec;

  /** @internal */
  constructor(spec: ChangeSpec) {
    super();
    this.spec = spec;
  }

  /** Every expression sees the row as it was before the update. */
  set(changes: Changes<E>): Update<E, R> {
    return new Update({ ...this.spec, set: readChanges(this.spec.target.mapper, changes, this.spec.set) });
  }

  /** All conditions must hold, those of earlier calls too. Without any, every row is updated. */
  where(...conditions: readonly Condition[]): Update<E, R> {
    return new Update(narrowed(this.spec, conditions));
  }

  /** The rows as they are after the update, on shards without RETURNING too. */
  returning<Sel extends Selection>(selection: Sel): Update<E, RowOf<Sel>> {
    return new Update({ ...this.spec, returning: readSelection(selection, 'returning()') });
  }

  /** Adds options, such as `onShard` or `withLoaderCriteria`. */
  options(...options: readonly StatementOption[]): Update<E, R> {
    return new Update({ ...this.spec, options: [...this.spec.options, ...readOptions(options)] });
  }
}

/** A delete of every row that matches. */
export class Delete<E = unknown, R = never> extends Write<R> {
  readonly kind = 'delete';
  /** @internal */
  readonly spec: ChangeSpec;

  /** @internal */
  constructor(spec: ChangeSpec) {
    super();
    this.spec = spec;
  }

  /** All conditions must hold, those of earlier calls too. Without any, every row is deleted. */
  where(...conditions: readonly Condition[]): Delete<E, R> {
    return new Delete(narrowed(this.spec, conditions));
  }

  /** The rows as they were, on shards without RETURNING too. */
  returning<Sel extends Selection>(selection: Sel): Delete<E, RowOf<Sel>> {
    return new Delete({ ...this.spec, returning: readSelection(selection, 'returning()') });
  }

  /** Adds options, such as `onShard` or `withLoaderCriteria`. */
  options(...options: readonly StatementOption[]): Delete<E, R> {
    return new Delete({ ...this.spec, options: [...this.spec.options, ...readOptions(options)] });
  }
}

/** Starts an insert. */
export function insert<E extends AnyEntity>(entity: E): Insert<E> {
  return new Insert({
    kind: 'insert',
    target: targetOf(entity, 'insert()'),
    rows: undefined,
    select: undefined,
    conflict: undefined,
    returning: undefined,
    options: [],
  });
}

export function changeSpec(kind: ChangeSpec['kind'], target: EntityRef): ChangeSpec {
  return { kind, target, set: new Map(), where: undefined, returning: undefined, options: [] };
}

/** Starts a bulk update. */
export function update<E extends AnyEntity>(entity: E): Update<E> {
  return new Update(changeSpec('update', targetOf(entity, 'update()')));
}

/** Starts a bulk delete. Relationships' cascades do not apply to it; ON DELETE does. */
export function deleteFrom<E extends AnyEntity>(entity: E): Delete<E> {
  return new Delete(changeSpec('delete', targetOf(entity, 'deleteFrom()')));
}
