import { InvalidValueError, MappingError } from '../errors.js';
import { Fragment } from '../sql/fragment.js';
import { MAX_NAME_BYTES } from '../sql/names.js';
import type { EngineSql, TableColumn } from '../sql/table.js';
import { isPlainObject } from '../support.js';
import { accept } from '../values/accept.js';
import { copyValue } from '../values/copy.js';
import { isMutable, isWhole, type SqlType } from '../values/types.js';
import type { ColumnSpec } from './column.js';
import type { Mapper } from './mapper.js';
import type { Field, MappedTable } from './model.js';

/** Every engine limits the size of a key. Three columns of this length fit in each. */
const DEFAULT_KEY_LENGTH = 255;

export function checkName(name: unknown, what: string): string {
  if (typeof name === 'string' && /^[^\0]*[^\0 ]$/.test(name) && Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  throw new MappingError(`${what} needs a name of 1 to ${MAX_NAME_BYTES} bytes that does not end in a space.`);
}

function snakeCase(key: string): string {
  return key
    .replace(/([a-z\d])([A-Z])/g, '$1_$2')
    .replace(/([A-Z])([A-Z][a-z])/g, '$1_$2')
    .toLowerCase();
}

function definitionSql(given: unknown, subject: string): EngineSql {
  if (isPlainObject(given))
    return Object.fromEntries(
      Object.entries(given).map(([engine, sql]) => [engine, String(definitionSql(sql, subject))]),
    );
  if (typeof given === 'string' && given !== '') return given;
  if (given instanceof Fragment && given.node.parts.every((part) => typeof part === 'string'))
    return given.node.parts.join('');
  throw new MappingError(
    `${subject} takes its SQL as text with nothing interpolated, since a table's definition can bind no values.`,
  );
}

function problemOf(spec: ColumnSpec): string | undefined {
  const { type, generated, primaryKey, nullable, computed } = spec;
  const origins = [generated, spec.default, spec.serverDefault, computed, spec.version].filter(Boolean);
  if (spec.problem) return spec.problem;
  if (origins.length > 1)
    return 'can have only one of generated(), default(), serverDefault(), computed() and version().';
  if (primaryKey && (nullable || computed || spec.deferred || spec.version || spec.serverDefault)) {
    return 'is a primary key, so it cannot be nullable, computed, deferred, a version or filled by the server. Use generated() or default().';
  }
  if (![generated, spec.unique].every((scope) => scope === undefined || scope === 'cluster' || scope === 'shard'))
    return "takes nothing or 'shard' in generated() and unique().";
  if (generated && !isWhole(type) && (type.name !== 'uuid' || generated === 'shard'))
    return "can be generated only as an integer(), a bigint() or, without 'shard', a uuid().";
  if (spec.version && (type.name !== 'integer' || nullable || spec.deferred))
    return 'is a version, so it must be a plain integer().';
  if (spec.onUpdate !== undefined && (typeof spec.onUpdate !== 'function' || computed))
    return 'takes a function in onUpdate(), and cannot then be computed.';
  if (type.name === 'json' && (primaryKey || spec.unique || spec.index || spec.references))
    return 'is JSON, which cannot be part of a key or an index.';
  return undefined;
}

export interface FieldSite {
  readonly mapper: Mapper;
  readonly table: MappedTable;
  readonly index: number;
  /** It is part of a composite unique rule or foreign key. */
  readonly keyed: boolean;
  /** The table also holds rows of other classes, which leave the column empty. */
  readonly shared: boolean;
}

function keyedType(type: SqlType): SqlType {
  return (type.name === 'text' || type.name === 'bytes') && type.length === undefined
    ? { ...type, length: DEFAULT_KEY_LENGTH }
    : type;
}

export function createField(key: string, spec: ColumnSpec, { mapper, table, index, keyed, shared }: FieldSite): Field {
  const subject = `${mapper.name}.${key}`;
  const problem = problemOf(spec);
  if (problem) throw new MappingError(`${subject} ${problem}`);
  const type = keyed || spec.primaryKey || spec.unique || spec.references ? keyedType(spec.type) : spec.type;
  const nullable = spec.nullable === true;
  const declared: TableColumn = {
    name: checkName(spec.name ?? snakeCase(key), `The column of ${subject}`),
    type,
    nullable: nullable || shared,
    subject,
    serial: spec.generated === 'shard',
    serverDefault: spec.serverDefault && definitionSql(spec.serverDefault.sql, subject),
    computed: spec.computed && definitionSql(spec.computed.sql, subject),
  };
  const field = {
    key,
    index,
    type,
    nullable,
    subject,
    mutable: isMutable(type),
    spec,
    table,
    column: columnIn(table, declared, mapper),
    mapper,
  };
  if (spec.default && typeof spec.default.value !== 'function') checkDefault(field);
  return field;
}

function checkDefault(field: Field): void {
  try {
    defaultOf(field);
  } catch (cause) {
    throw new MappingError(`The default is wrong: ${(cause as Error).message}`, { cause });
  }
}

/** Subentities that share a table may share a column, as long as neither inherits it. */
function columnIn(table: MappedTable, declared: TableColumn, mapper: Mapper): TableColumn {
  const taken = table.columns.find((column) => column.name.toLowerCase() === declared.name.toLowerCase());
  if (!taken) return table.columns[table.columns.push(declared) - 1];
  const isOwn =
    !mapper.parent || mapper.table !== mapper.parent.table || mapper.fields.some((field) => field.column === taken);
  if (!isOwn && JSON.stringify(taken.type) === JSON.stringify(declared.type)) return taken;
  throw new MappingError(
    `${declared.subject} and ${taken.subject} both use the column ${declared.name}. Name one with column().`,
  );
}

/** Checks a user's value for a field, and gives it in the field's JavaScript form. */
export function acceptField(field: Field, value: unknown): unknown {
  if (value !== null && value !== undefined) return accept(field.type, value, field.subject);
  if (value === null && field.nullable) return null;
  throw new InvalidValueError(
    value === null
      ? `${field.subject} cannot be null. Give it a value, or declare it nullable().`
      : `${field.subject} got undefined. Give it a value, or leave it out.`,
  );
}

export function checkWritable(field: Field): void {
  if (field.spec.computed)
    throw new InvalidValueError(`${field.subject} is computed by the database, and cannot be set.`);
}

/** The value that a new row gets without being given one. Undefined when it is up to the database or the cluster, or there is none. */
export function defaultOf(field: Field): unknown {
  const { spec } = field;
  if (spec.default)
    return acceptField(
      field,
      typeof spec.default.value === 'function' ? spec.default.value() : copyValue(spec.default.value),
    );
  if (spec.version) return 1;
  return hasDefault(field) ? null : undefined;
}

export function hasDefault({ spec, nullable }: Field): boolean {
  return (
    spec.default !== undefined ||
    spec.version === true ||
    (nullable && !spec.serverDefault && !spec.computed && !spec.generated)
  );
}
