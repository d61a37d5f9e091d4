import { MappingError, ShardwiseError } from '../errors.js';
import { Typed } from '../sql/operands.js';
import { findOwn } from '../sql/walk.js';
import { checkOptions } from '../support.js';
import { typeLabel } from '../values/types.js';
import type { ReferenceOptions, Thunk } from './column.js';
import type { Mapper } from './mapper.js';
import type { Field, ForeignKey } from './model.js';
import { fieldRefOf } from './refs.js';

export const describeKey = (fields: readonly Field[]): string => fields.map((field) => field.subject).join(' + ');

export function callThunk(thunk: Thunk, subject: string, ...args: unknown[]): unknown {
  if (typeof thunk !== 'function')
    throw new MappingError(`${subject} needs a function here, so that it can name classes that are declared later.`);
  try {
    return thunk(...args);
  } catch (cause) {
    if (cause instanceof MappingError) throw cause;
    const hint = cause instanceof ShardwiseError ? '' : ' Declare every entity that it names before using any.';
    throw new MappingError(`The function of ${subject} failed: ${(cause as Error).message}.${hint}`, { cause });
  }
}

function createForeignKey(
  child: Mapper,
  fields: readonly Field[],
  thunk: Thunk,
  options: ReferenceOptions,
): ForeignKey {
  const subject = describeKey(fields);
  const refs = [callThunk(thunk, subject)].flat().map(fieldRefOf);
  const parent = refs[0]?.owner.mapper;
  const targets = refs.flatMap((ref) => (ref && ref.owner.mapper === parent ? [ref.field] : []));
  if (!parent || targets.length !== fields.length || refs.length !== fields.length) {
    throw new MappingError(
      `${subject} must refer to ${fields.length} column(s) of one entity, as in references(() => Parent.c.id).`,
    );
  }
  fields.forEach(({ type }, i) => {
    const target = targets[i].type;
    if (typeLabel(type) !== typeLabel(target)) {
      throw new MappingError(
        `${fields[i].subject} is ${typeLabel(type)} but refers to ${targets[i].subject}, which is ${typeLabel(target)}. Give both one type.`,
      );
    }
  });
  const { onDelete, crossShard = false } = options;
  if (onDelete !== undefined && !['cascade', 'set null', 'restrict'].includes(onDelete))
    throw new MappingError(`${subject} takes onDelete: 'cascade', 'set null' or 'restrict'.`);
  if (onDelete === 'set null' && !fields.every((field) => field.nullable))
    throw new MappingError(`${subject} has onDelete: 'set null', so it must be nullable().`);
  if (onDelete && crossShard)
    throw new MappingError(
      `${subject} is crossShard, which creates no constraint that onDelete could act on. Use a relationship's cascade.`,
    );
  const constraint = {
    columns: fields.map((field) => field.column),
    target: targets[0].table,
    targetColumns: targets.map((field) => field.column),
    onDelete,
    crossShard,
  };
  return {
    child,
    fields,
    parent,
    targets,
    onDelete,
    crossShard,
    sameShard: false,
    carriesShardKey: false,
    constraint,
    toParent: [],
    toChildren: [],
    associations: [],
  };
}

/** The foreign keys that a class itself declares. */
export function declaredForeignKeys(mapper: Mapper): ForeignKey[] {
  const single = mapper.ownFields.flatMap((field) => {
    const { references } = field.spec;
    if (!references) return [];
    checkOptions(references.options, ['onDelete', 'crossShard'], `references() of ${field.subject}`, MappingError);
    return [createForeignKey(mapper, [field], references.target, references.options)];
  });
  const composite = (mapper.options.foreignKeys ?? []).map((rule) => {
    checkOptions(
      rule,
      ['fields', 'references', 'onDelete', 'crossShard'],
      `a foreign key of ${mapper.name}`,
      MappingError,
    );
    return createForeignKey(mapper, ownTableFields(mapper, rule.fields, 'foreignKeys'), rule.references, rule);
  });
  return [...single, ...composite];
}

export function ownTableFields(mapper: Mapper, keys: readonly string[], option: string): Field[] {
  if (!Array.isArray(keys) || keys.length === 0)
    throw new MappingError(`Each of the ${option} of ${mapper.name} needs a list of fields.`);
  return keys.map((key) => {
    const field = mapper.ownFields.find((own) => own.key === key) ?? mapper.mappedField(key, option);
    if (field.table !== mapper.table)
      throw new MappingError(
        `The option ${option} of ${mapper.name} names ${field.subject}, which is in another table.`,
      );
    if (field.type.name === 'json')
      throw new MappingError(`${field.subject} is JSON, which cannot be part of a key or an index.`);
    return field;
  });
}

/** The fields that a condition mentions. */
export function fieldsIn(condition: unknown): Field[] {
  if (!(condition instanceof Typed)) return [];
  return findOwn([condition.node], (node) => fieldRefOf(node) !== undefined).flatMap(
    (node) => fieldRefOf(node)?.field ?? [],
  );
}

/** Picks the foreign key that joins a subentity's table to its parent's, and makes it that table's primary key. */
export function joinToParent(mapper: Mapper, parent: Mapper, declared: readonly ForeignKey[]): ForeignKey {
  const { primaryKey } = mapper;
  const keyOfParent = parent.parts[parent.parts.length - 1].key;
  const position = (target: Field) => Math.max(primaryKey.indexOf(target), keyOfParent.indexOf(target));
  let candidates = declared.filter(
    (key) =>
      mapper.isA(key.parent) &&
      key.parent !== mapper &&
      key.targets.length === primaryKey.length &&
      key.targets.every((target) => position(target) >= 0),
  );
  const given = mapper.options.inheritCondition;
  if (given !== undefined) {
    const named =
      typeof given === 'string'
        ? [given]
        : fieldsIn(callThunk(given, `inheritCondition of ${mapper.name}`)).map((field) => field.key);
    // A parent's key is named on the other side of the condition, so a field of the same name is the last choice.
    const mentioned = candidates.filter((key) => key.fields.every((field) => named.includes(field.key)));
    const own = mentioned.filter((key) => key.fields.some((field) => !parent.byKey.has(field.key)));
    candidates = own.length > 0 ? own : mentioned;
  }
  if (candidates.length !== 1) {
    const found =
      candidates.length === 0
        ? 'no foreign key'
        : `several foreign keys (${candidates.map((key) => describeKey(key.fields)).join(', ')})`;
    throw new MappingError(
      `The table of ${mapper.name} has ${found} to the primary key of ${parent.name}. Declare one with references(), and name it in the option inheritCondition.`,
    );
  }
  const [link] = candidates;
  const key = primaryKey.map((_, i) => link.fields[link.targets.findIndex((target) => position(target) === i)]);
  const stray = mapper.ownFields.find(
    (field) => !key.includes(field) && (field.spec.primaryKey || parent.byKey.has(field.key)),
  );
  if (stray)
    throw new MappingError(
      `${stray.subject} cannot be a primary key, because ${describeKey(key)} joins ${mapper.name} to ${parent.name}. Check inheritCondition.`,
    );
  mapper.parts[mapper.parts.length - 1].key = key;
  mapper.table.primaryKey = key.map((field) => field.column);
  return link;
}
