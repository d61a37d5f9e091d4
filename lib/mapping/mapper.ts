import { InvalidValueError, MappingError } from '../errors.js';
import { isSharded } from '../sql/table.js';
import { checkOptions, isPlainObject, present } from '../support.js';
import { Column, type Thunk } from './column.js';
import type { EntityOptions, SubentityOptions } from './entity-types.js';
import { acceptField, checkName, createField } from './fields.js';
import type { Field, ForeignKey, MappedTable, Relationship, TablePart } from './model.js';
import { EntityRef } from './refs.js';

export type EntityType = (new (init?: object) => object) & { readonly prototype: object };

/** What `entity` or `subentity` was given. */
export interface Definition {
  readonly table: unknown;
  readonly fields: unknown;
  readonly options: EntityOptions & Partial<SubentityOptions>;
  readonly parent: Mapper | undefined;
  /** Follows the definition's functions, which may name classes that are declared later. */
  readonly resolve: (mapper: Mapper) => void;
}

const SHARED_OPTIONS = ['indexes', 'foreignKeys', 'identity', 'orphanWhen'];
const ENTITY_OPTIONS = ['shardKey', 'shardWith', 'replicated', 'discriminator', ...SHARED_OPTIONS];
const SUBENTITY_OPTIONS = ['table', 'inheritCondition', ...SHARED_OPTIONS];

/** How one entity's class maps to tables. Its columns are known from the start, and the rest after `resolve`. */
export class Mapper {
  readonly type: EntityType;
  readonly name: string;
  readonly options: Definition['options'];
  readonly parent: Mapper | undefined;
  readonly root: Mapper;
  /** The table that holds the fields that this class declares. */
  readonly table: MappedTable;
  readonly fields: Field[];
  readonly byKey: Map<string, Field>;
  /** With a joined table, also the copy of the parent's key under the same name. */
  readonly ownFields: Field[] = [];
  readonly parts: TablePart[];
  readonly primaryKey: readonly Field[];
  readonly keyIndexes: readonly number[];
  readonly version: Field | undefined;
  readonly shardKey: Field | undefined;
  readonly discriminator: Field | undefined;
  readonly identity: unknown;
  readonly thunks = new Map<string, Thunk>();
  readonly relationshipKeys: Set<string>;
  readonly ref: EntityRef = new EntityRef(this);
  /** The subentities that have been used so far. A cluster knows only those that it lists. */
  readonly children: Mapper[] = [];

  /** Inherited ones too. The key that joins a subentity's table to its parent's is not among them. */
  readonly foreignKeys: ForeignKey[] = [];
  /** The foreign keys that point at any class of the hierarchy, kept on its root. */
  readonly referrers: ForeignKey[] = [];
  readonly relationships = new Map<string, Relationship>();
  shardWith: ForeignKey | undefined;
  isResolved = false;
  readonly #resolve: Definition['resolve'];
  #emptyRow: readonly undefined[] | undefined;

  constructor(type: EntityType, { table, fields, options, parent, resolve }: Definition) {
    this.type = type;
    this.name = type.name || String(table);
    checkOptions(options, parent ? SUBENTITY_OPTIONS : ENTITY_OPTIONS, this.name, MappingError);
    if (!isPlainObject(fields)) throw new MappingError(`${this.name} needs an object of fields.`);
    this.options = options;
    this.parent = parent;
    this.root = parent?.root ?? this;
    this.#resolve = resolve;
    this.table = parent && table === undefined ? parent.table : newTable(table, this.name);
    this.fields = [...(parent?.fields ?? [])];
    this.byKey = new Map(parent?.byKey);
    this.relationshipKeys = new Set(parent?.relationshipKeys);
    for (const [key, declaration] of Object.entries(fields)) this.#declare(key, declaration);

    this.primaryKey = parent?.primaryKey ?? this.#ownPrimaryKey();
    this.keyIndexes = this.primaryKey.map((field) => field.index);
    this.parts = this.#tableParts();
    this.version = this.#version();
    this.shardKey = parent ? parent.shardKey : this.#optionalField('shardKey');
    this.discriminator = parent ? parent.discriminator : this.#optionalField('discriminator');
    this.identity = this.#identity();
    parent?.children.push(this);
  }

  #declare(key: string, declaration: unknown): void {
    const inherited = this.byKey.get(key);
    const isJoined = this.table !== this.parent?.table;
    if (key === '__proto__' || key === 'constructor')
      throw new MappingError(`${this.name} cannot have a field named ${key}. Use another name with column('${key}').`);
    if (
      (inherited && !(isJoined && inherited.spec.primaryKey && declaration instanceof Column)) ||
      this.relationshipKeys.has(key)
    ) {
      throw new MappingError(`${this.name}.${key} is already a field of ${this.parent?.name}. Use another name.`);
    }
    if (typeof declaration === 'function') {
      this.thunks.set(key, declaration);
      this.relationshipKeys.add(key);
      return;
    }
    if (!(declaration instanceof Column)) {
      throw new MappingError(
        `${this.name}.${key} must be a column such as text(), or a relationship inside a function: () => hasMany(Target).`,
      );
    }
    const site = {
      mapper: this,
      table: this.table,
      index: inherited?.index ?? this.fields.length,
      keyed: this.#isKeyed(key),
      shared: !isJoined,
    };
    const field = createField(key, declaration.spec, site);
    this.ownFields.push(field);
    if (inherited) return;
    this.fields.push(field);
    this.byKey.set(key, field);
  }

  #isKeyed(key: string): boolean {
    const { indexes = [], foreignKeys = [] } = this.options;
    if (!Array.isArray(indexes) || !Array.isArray(foreignKeys))
      throw new MappingError(`${this.name} takes indexes and foreignKeys as lists.`);
    return [...indexes.filter((index) => index?.unique), ...foreignKeys].some((rule) => rule?.fields?.includes?.(key));
  }

  #ownPrimaryKey(): Field[] {
    const key = this.fields.filter((field) => field.spec.primaryKey);
    if (key.length === 0)
      throw new MappingError(`${this.name} has no primary key. Call primaryKey() on one or more of its fields.`);
    this.table.primaryKey = key.map((field) => field.column);
    return key;
  }

  #tableParts(): TablePart[] {
    const serial = this.ownFields.find((field) => field.column.serial);
    if (serial && (this.primaryKey.length > 1 || this.primaryKey[0] !== serial)) {
      throw new MappingError(`${serial.subject} is generated('shard'), so it must be the whole primary key.`);
    }
    const inherited = this.parent?.parts ?? [];
    const last = inherited.at(-1);
    if (last?.table !== this.table)
      return [...inherited, { table: this.table, fields: this.ownFields, key: this.parent ? [] : this.primaryKey }];
    const extraKey = this.ownFields.find((field) => field.spec.primaryKey);
    if (extraKey)
      throw new MappingError(
        `${extraKey.subject} cannot add to the primary key of ${this.root.name}. Give the subentity a table, or drop primaryKey().`,
      );
    return [...inherited.slice(0, -1), { ...last, fields: [...last.fields, ...this.ownFields] }];
  }

  #version(): Field | undefined {
    const [version, second] = this.fields.filter((field) => field.spec.version);
    const wrong = second ?? (version && version.mapper !== this.root ? version : undefined);
    if (wrong)
      throw new MappingError(
        `${wrong.subject} cannot be a version: an entity has at most one, declared on the root of its hierarchy.`,
      );
    return version;
  }

  #optionalField(option: 'shardKey' | 'discriminator'): Field | undefined {
    const key = this.options[option];
    if (key === undefined) return undefined;
    const field = this.mappedField(key, option);
    const { spec, type } = field;
    if (
      field.nullable ||
      spec.computed ||
      spec.deferred ||
      spec.serverDefault ||
      spec.onUpdate ||
      spec.version ||
      spec.generated === 'shard' ||
      type.native ||
      type.name === 'json'
    ) {
      throw new MappingError(
        `${field.subject} is the ${option}, so it needs a fixed value that is known before the insert: not nullable, deferred, JSON, native text or made by the database.`,
      );
    }
    return field;
  }

  #identity(): unknown {
    const { identity, orphanWhen = 'any' } = this.options;
    if (orphanWhen !== 'any' && orphanWhen !== 'all')
      throw new MappingError(`${this.name} takes orphanWhen: 'any' or 'all'.`);
    if (identity === undefined && !this.parent) return undefined;
    if (!this.discriminator)
      throw new MappingError(
        `${this.name} has an identity or a parent, so ${this.root.name} needs the option discriminator.`,
      );
    try {
      return acceptField(this.discriminator, identity);
    } catch (cause) {
      throw new MappingError(`${this.name} needs an identity that fits: ${(cause as Error).message}`, { cause });
    }
  }

  /** A field that an option names. */
  mappedField(key: unknown, option: string): Field {
    const field = this.byKey.get(key as string);
    if (field) return field;
    throw new MappingError(
      `The option ${option} of ${this.name} names '${String(key)}', which is not one of its columns: ${[...this.byKey.keys()].join(', ')}.`,
    );
  }

  /** A field that a user's data names. */
  field(key: string): Field {
    const field = this.byKey.get(key);
    if (field) return field;
    throw new InvalidValueError(
      `${this.name} has no column '${key}'. Its columns are ${[...this.byKey.keys()].join(', ')}.`,
    );
  }

  /** A row by field index, with no value set. */
  emptyRow(): unknown[] {
    this.#emptyRow ??= this.fields.map(() => undefined);
    return this.#emptyRow.slice();
  }

  resolve(): this {
    if (!this.isResolved) this.#resolve(this);
    return this;
  }

  relationship(key: string): Relationship {
    return present(this.resolve().relationships.get(key));
  }

  get isSharded(): boolean {
    return isSharded(this.root.table);
  }

  get isReplicated(): boolean {
    return this.root.table.placement.kind === 'replicated';
  }

  /** The primary key says where the row is. */
  get keyGivesShard(): boolean {
    return !this.isSharded || this.primaryKey.some((field) => field === this.shardKey);
  }

  /** No two shards hold the same primary key, unless a user gives a generated field the same value twice. */
  get hasClusterWideKey(): boolean {
    return this.keyGivesShard || this.primaryKey.some((field) => field.spec.generated === 'cluster');
  }

  get orphanWhen(): 'any' | 'all' {
    return this.options.orphanWhen ?? this.parent?.orphanWhen ?? 'any';
  }

  isA(other: Mapper): boolean {
    return this === other || (this.parent?.isA(other) ?? false);
  }

  /** Some object can be of both classes. */
  overlaps(other: Mapper): boolean {
    return this.isA(other) || other.isA(this);
  }
}

function newTable(name: unknown, entity: string): MappedTable {
  const checked = checkName(name, `The table of ${entity}`);
  if (/^shardwise_/i.test(checked))
    throw new MappingError(
      `The table of ${entity} cannot start with shardwise_, which is kept for the cluster's own tables.`,
    );
  return { name: checked, columns: [], primaryKey: [], foreignKeys: [], indexes: [], placement: { kind: 'home' } };
}
