import { MappingError } from '../errors.js';
import type { Input } from '../sql/expression.js';
import type { Fragment } from '../sql/fragment.js';
import type { Kind } from '../sql/operands.js';
import type { OnDelete } from '../sql/table.js';
import { TypeHolder } from '../sql/type-holder.js';
import type { SqlType } from '../values/types.js';

/** A function that is called once the classes that it names exist. Any narrower type would make entities' types circular. */
// biome-ignore lint/complexity/noBannedTypes: see above
export type Thunk = Function;

/** SQL inside a table's definition: one text for every engine, or one for each by its name. It can bind no values. */
export type DefinitionSql = string | Fragment | Readonly<Record<string, string | Fragment>>;

/** Options of a foreign key. */
export interface ReferenceOptions {
  readonly onDelete?: OnDelete;
  /** The two rows may have different shard keys. No constraint is created. */
  readonly crossShard?: boolean;
}

export interface ColumnSpec {
  readonly type: SqlType;
  /** What is wrong with the type. It is reported once the entity and field are known. */
  readonly problem?: string;
  readonly nullable?: boolean;
  readonly primaryKey?: boolean;
  readonly generated?: 'cluster' | 'shard';
  readonly default?: { readonly value: unknown };
  readonly serverDefault?: { readonly sql: unknown };
  readonly computed?: { readonly sql: unknown };
  readonly onUpdate?: () => unknown;
  readonly version?: boolean;
  readonly deferred?: boolean;
  readonly unique?: 'cluster' | 'shard';
  readonly index?: boolean;
  readonly name?: string;
  readonly references?: { readonly target: Thunk; readonly options: ReferenceOptions };
}

export type Flag = 'optional' | 'computed' | 'key';

declare const flags: unique symbol;

/** A column's declaration. Each modifier gives a new one. */
export class Column<T = unknown, K extends Kind = Kind, F extends Flag = never> extends TypeHolder<T, K> {
  declare readonly [flags]: F;
  /** @internal */
  readonly spec: ColumnSpec;

  /** @internal */
  constructor(spec: ColumnSpec) {
    super();
    this.spec = spec;
  }

  /** @internal */
  get type(): SqlType {
    if (this.spec.problem) throw new MappingError(`A column type ${this.spec.problem}`);
    return this.spec.type;
  }

  #with<U, G extends Flag>(change: Partial<ColumnSpec>): Column<U, K, G> {
    return new Column({ ...this.spec, ...change });
  }

  /** Allows NULL, which a new row gets if it is given no value and has no default. */
  nullable(): Column<T | null, K, F | 'optional'> {
    return this.#with({ nullable: true });
  }

  /** On several fields, it makes a composite key. */
  primaryKey(): Column<T, K, F | 'key'> {
    return this.#with({ primaryKey: true });
  }

  /** An id that is unique across the cluster. With `'shard'` it is the engine's own counter, so two shards can hold the same id. */
  generated(scope: 'cluster' | 'shard' = 'cluster'): Column<T, K, F | 'optional'> {
    return this.#with({ generated: scope });
  }

  /** The value of a new row that is given none. A function is called for each row. */
  default(
    value: Input<T, K> | Extract<T, null> | (() => Input<T, K> | Extract<T, null>),
  ): Column<T, K, F | 'optional'> {
    return this.#with({ default: { value } });
  }

  /** A default that the database computes. It is read back after the insert. */
  serverDefault(sql: DefinitionSql): Column<T, K, F | 'optional'> {
    return this.#with({ serverDefault: { sql } });
  }

  /** A stored column that the database computes from the row's other columns. */
  computed(sql: DefinitionSql): Column<T, K, F | 'computed'> {
    return this.#with({ computed: { sql } });
  }

  /** Sets the column in every update that does not set it itself, bulk updates included. */
  onUpdate(value: () => Input<T, K> | Extract<T, null>): Column<T, K, F> {
    return this.#with({ onUpdate: value });
  }

  /** Starts at 1 and rises with every update. A flush that finds another version throws `StaleDataError`. */
  version(): Column<T, K, F | 'optional'> {
    return this.#with({ version: true });
  }

  /** Left out of queries until `undefer` or `session.load` asks for it. */
  deferred(): Column<T, K, F> {
    return this.#with({ deferred: true });
  }

  /** On a sharded entity, only the shard key can be unique across the cluster; write `'shard'` for any other column. */
  unique(scope: 'cluster' | 'shard' = 'cluster'): Column<T, K, F> {
    return this.#with({ unique: scope });
  }

  /** Gives the column an index of its own. */
  index(): Column<T, K, F> {
    return this.#with({ index: true });
  }

  /** The column's name in the database. The default is the field's name in snake_case. */
  column(name: string): Column<T, K, F> {
    return this.#with({ name: name ?? '' });
  }

  /** A foreign key: `references(() => Customer.c.id)`. */
  references(target: Thunk, options: ReferenceOptions = {}): Column<T, K, F | 'optional'> {
    return this.#with({ references: { target, options } });
  }
}
