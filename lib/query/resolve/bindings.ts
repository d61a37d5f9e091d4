import { InvalidStatementError } from '../../errors.js';
import type { Mapper } from '../../mapping/mapper.js';
import type { Field, MappedTable } from '../../mapping/model.js';
import type { EntityRef } from '../../mapping/refs.js';
import { allOf, column, columnOf, equals, join, newSource, shardId, tableFrom, unlessNull } from '../../sql/nodes.js';
import type { DerivedFrom, Expr, From, Query, Source, TableFrom } from '../../sql/tree.js';
import { getOrCreate } from '../../support.js';
import type { SqlType } from '../../values/types.js';
import type { DerivedRef } from '../subquery.js';

/** What a field of an entity means at one place in a statement. */
export abstract class EntityBinding {
  readonly mapper: Mapper;
  /** The expressions given out so far. They all follow from the primary key. */
  readonly used: Expr[] = [];
  readonly #fields = new Map<Field, Expr | undefined>();
  #token: Expr | undefined;

  constructor(mapper: Mapper) {
    this.mapper = mapper;
  }

  protected abstract findField(field: Field): Expr | undefined;
  protected abstract findToken(beside: Field): Expr;

  /** Whether the shard of the row that holds this field is known for certain. */
  knowsShardOf(_field: Field): boolean {
    return true;
  }

  /** Undefined for a field that is not there. */
  tryField(field: Field): Expr | undefined {
    if (this.#fields.has(field)) return this.#fields.get(field);
    const expr = field.mapper.overlaps(this.mapper) ? this.findField(field) : undefined;
    this.#fields.set(field, expr);
    if (expr) this.used.push(expr);
    return expr;
  }

  field(field: Field): Expr {
    const expr = this.tryField(field);
    if (expr) return expr;
    throw new InvalidStatementError(
      `${field.subject} is not selected by the inner query, so it cannot be used outside. Select it there.`,
    );
  }

  get usedFields(): Map<Expr, Field> {
    return new Map([...this.#fields].flatMap(([field, expr]) => (expr ? [[expr, field]] : [])));
  }

  get usedToken(): Expr | undefined {
    return this.#token;
  }

  /** Whether every field of the primary key has been asked for, and passes the test. */
  hasUsedKey(test: (expr: Expr) => boolean): boolean {
    return this.mapper.primaryKey.every((field) => {
      const expr = this.#fields.get(field);
      return expr !== undefined && test(expr);
    });
  }

  /** The id of the row's shard. A subquery is asked for it beside one of the fields that it shows. */
  token(beside: Field = this.mapper.primaryKey[0]): Expr {
    if (!this.#token) {
      this.#token = this.findToken(beside);
      this.used.push(this.#token);
    }
    return this.#token;
  }
}

/** An entity read from its tables. Those of its subclasses are joined only if one of their fields is used. */
export class TableBinding extends EntityBinding {
  readonly root: TableFrom;
  readonly #optional: boolean;
  readonly #tables = new Map<MappedTable, TableFrom>();

  /** `optional` says that an outer join may leave it without a row. */
  constructor(mapper: Mapper, optional: boolean, root = tableFrom(mapper.root.table)) {
    super(mapper);
    this.root = root;
    this.#optional = optional;
    for (const { table } of mapper.parts)
      this.#tables.set(table, table === mapper.root.table ? root : tableFrom(table));
  }

  #isOwn(table: MappedTable): boolean {
    return this.mapper.parts.some((part) => part.table === table);
  }

  protected findField(field: Field): Expr {
    const { source } = getOrCreate(this.#tables, field.table, () => tableFrom(field.mapper.resolve().table));
    return column(
      source,
      field.column.name,
      field.type,
      field.column.nullable || this.#optional || !this.#isOwn(field.table),
    );
  }

  protected findToken(): Expr {
    const token = shardId(this.root.source);
    return this.#optional ? unlessNull(this.field(this.mapper.primaryKey[0]), token) : token;
  }

  get sources(): Source[] {
    return [...this.#tables.values()].map((from) => from.source);
  }

  close(): From {
    let from: From = this.root;
    for (const [table, item] of this.#tables) {
      if (item === this.root) continue;
      const on = allOf(
        table.primaryKey.map((key, i) =>
          equals(columnOf(item, key), columnOf(this.root, this.root.table.primaryKey[i])),
        ),
      );
      from = join(this.#isOwn(table) ? 'inner' : 'left', from, item, on);
    }
    return from;
  }
}

export type Extra = Field | 'token';

export interface OpenColumn {
  readonly label: string;
  readonly type: SqlType;
  readonly nullable: boolean;
}

/** A query to which the select around it can still add the columns that objects need. */
export interface OpenQuery {
  column(index: number): OpenColumn;
  /** Adds the shard id, or a subclass's field, of the entity that the column at `position` comes from. */
  extra(position: number, what: Extra): number | undefined;
  /** Raw SQL offers whatever column it is asked for. */
  named?(name: string, type: SqlType): number;
  /** The columns in which no two rows agree. Undefined when rows may repeat. */
  identity?(): number[] | undefined;
  close(): Query;
}

export class DerivedBinding {
  readonly source: Source;
  readonly ref: DerivedRef | undefined;
  readonly query: OpenQuery;
  readonly #optional: boolean;
  readonly #views = new Map<EntityRef, EntityBinding>();

  constructor(ref: DerivedRef | undefined, query: OpenQuery, optional: boolean) {
    this.source = newSource(ref?.isCte ? 'cte' : 'anon');
    this.ref = ref;
    this.query = query;
    this.#optional = optional;
  }

  get sources(): Source[] {
    return [this.source];
  }

  get views(): EntityBinding[] {
    return [...this.#views.values()];
  }

  column(index: number): Expr {
    const { label, type, nullable } = this.query.column(index);
    return column(this.source, label, type, nullable || this.#optional);
  }

  extra(position: number, what: Extra): Expr | undefined {
    const index = this.query.extra(position, what);
    return index === undefined ? undefined : this.column(index);
  }

  /** The entity `ref`, found among the columns that come from `origin`, or by name. */
  view(ref: EntityRef, origin: EntityRef | undefined): EntityBinding {
    return getOrCreate(this.#views, ref, () => new ViewBinding(ref.mapper, this, origin));
  }

  close(): From {
    const kind = this.ref?.body.kind;
    if (kind === 'self') return { kind: 'recursion', source: this.source };
    const from: DerivedFrom = { kind: 'derived', source: this.source, query: this.query.close() };
    return this.ref?.isCte ? { ...from, cte: kind === 'recursive' ? 'recursive' : 'plain' } : from;
  }
}

/** An entity whose columns come from a subquery. */
class ViewBinding extends EntityBinding {
  readonly #derived: DerivedBinding;
  readonly #origin: EntityRef | undefined;

  constructor(mapper: Mapper, derived: DerivedBinding, origin: EntityRef | undefined) {
    super(mapper);
    this.#derived = derived;
    this.#origin = origin;
  }

  #position(field: Field): number {
    return this.#derived.ref?.positionOf(this.#origin, field) ?? -1;
  }

  protected findField(field: Field): Expr | undefined {
    const derived = this.#derived;
    if (derived.query.named) return derived.column(derived.query.named(field.column.name, field.type));
    const position = this.#position(field);
    if (position >= 0) {
      const found = derived.column(position);
      if (found.type.name === field.type.name || found.type.name === 'unknown')
        return found.type.name === 'unknown' ? { ...found, type: field.type } : found;
      throw new InvalidStatementError(
        `${field.subject} is ${field.type.name}, but the subquery gives ${found.type.name} for it. Use the subquery's own column.`,
      );
    }
    // A subclass's fields come along only with a whole entity.
    const shown = this.#origin?.mapper ?? this.mapper;
    if (shown.fields.includes(field) || shown.fields.some((own) => this.#position(own) < 0)) return undefined;
    return derived.extra(this.#position(this.mapper.primaryKey[0]), field);
  }

  override knowsShardOf(field: Field): boolean {
    return this.#derived.ref?.outputs[this.#position(field)]?.isUniform === true;
  }

  protected findToken(beside: Field): Expr {
    this.field(beside);
    const position = this.#position(beside);
    return (position >= 0 ? this.#derived.extra(position, 'token') : undefined) ?? shardId(this.#derived.source);
  }
}

/** An entity inside a select that has been wrapped. `lift` selects an expression there and gives the column for it. */
export class LiftedBinding extends EntityBinding {
  readonly #inner: EntityBinding;
  readonly #lift: (expr: Expr) => Expr;

  constructor(inner: EntityBinding, lift: (expr: Expr) => Expr) {
    super(inner.mapper);
    this.#inner = inner;
    this.#lift = lift;
  }

  protected findField(field: Field): Expr | undefined {
    const expr = this.#inner.tryField(field);
    return expr && this.#lift(expr);
  }

  protected findToken(beside: Field): Expr {
    return this.#lift(this.#inner.token(beside));
  }
}
