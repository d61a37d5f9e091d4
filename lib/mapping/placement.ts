import { MappingError } from '../errors.js';
import { shardKeyColumn, type TableColumn } from '../sql/table.js';
import { checkOptions } from '../support.js';
import { checkName } from './fields.js';
import { describeKey, ownTableFields } from './foreign-keys.js';
import type { Mapper } from './mapper.js';
import type { Field, ForeignKey } from './model.js';

/** Sets where the rows of a hierarchy's root live. */
export function placeRoot(mapper: Mapper): void {
  const { shardKey, shardWith, replicated } = mapper.options;
  if ([shardKey !== undefined, shardWith !== undefined, replicated].filter(Boolean).length > 1) {
    throw new MappingError(`${mapper.name} can have only one of shardKey, shardWith and replicated.`);
  }
  if (mapper.shardKey) mapper.table.placement = { kind: 'key', column: mapper.shardKey.column };
  else if (replicated) mapper.table.placement = { kind: 'replicated' };
  else if (shardWith !== undefined) {
    const field = mapper.mappedField(shardWith, 'shardWith');
    const key = mapper.foreignKeys.find((candidate) => candidate.fields.includes(field));
    if (!key || key.crossShard)
      throw new MappingError(`${field.subject} is the shardWith field, so it needs references() without crossShard.`);
    mapper.shardWith = key;
    mapper.table.placement = { kind: 'parent', foreignKey: key.constraint };
  }
}

/** Runs once every entity in reach has its placement. */
export function checkShardWith(mapper: Mapper): void {
  const seen = new Set<Mapper>();
  let last = mapper.root;
  while (last.shardWith && !seen.has(last)) {
    seen.add(last);
    last = last.shardWith.parent.root;
  }
  if (mapper.shardWith && !last.shardKey) {
    throw new MappingError(
      `The shardWith field ${describeKey(mapper.shardWith.fields)} must lead to an entity that has a shardKey, but it ends at ${last.name}.`,
    );
  }
}

/** A constraint needs both tables on every shard that has the child's rows. */
export function classifyForeignKey(key: ForeignKey): void {
  const { child, parent, fields, targets, constraint } = key;
  const subject = describeKey(fields);
  if (key.crossShard) return;
  const columns = new Set(constraint.targetColumns);
  const unique = [
    constraint.target.primaryKey,
    ...constraint.target.indexes.filter((index) => index.unique).map((index) => index.columns),
  ];
  if (!unique.some((rule) => rule.length === columns.size && rule.every((column) => columns.has(column)))) {
    throw new MappingError(
      `${subject} refers to ${describeKey(targets)}, which is not a whole primary key or unique rule of ${parent.name}.`,
    );
  }
  if (parent.isReplicated) return;
  const place = (mapper: Mapper) =>
    mapper.isSharded ? 'sharded' : mapper.isReplicated ? 'replicated' : 'on the home shard';
  if (place(child) !== place(parent)) {
    throw new MappingError(
      `${subject} cannot have a constraint, because ${child.name} is ${place(child)} and ${parent.name} is ${place(parent)}. Write references(..., { crossShard: true }).`,
    );
  }
  if (!child.isSharded) return;
  const [childKey, parentKey] = [child, parent].map((mapper) => shardKeyColumn(mapper.root.table));
  if (childKey?.type.name !== parentKey?.type.name) {
    throw new MappingError(
      `${subject} links rows of one shard-key value, but ${childKey?.subject} and ${parentKey?.subject} differ in type. Give them one type, or write crossShard: true.`,
    );
  }
  key.sameShard = true;
  key.carriesShardKey = fields.some((field, i) => field === child.shardKey && targets[i] === parent.shardKey);
}

function addUniqueRule(mapper: Mapper, fields: readonly Field[], perShard: boolean, name?: string): void {
  const { shardKey, shardWith } = mapper.root;
  const placing = shardKey ? [shardKey] : shardWith?.fields;
  if (!perShard && placing && !placing.every((field) => fields.includes(field))) {
    throw new MappingError(
      `No shard could enforce that ${describeKey(fields)} is unique across the cluster. Include ${describeKey(placing)} in the rule, or make it unique('shard').`,
    );
  }
  mapper.table.indexes.push({ name, columns: fields.map((field) => field.column), unique: true });
}

/** Adds the declared indexes, and those that routing and foreign keys need. */
export function addIndexes(mapper: Mapper, foreignKeys: readonly ForeignKey[]): void {
  const { table } = mapper;
  const ensure = (columns: readonly TableColumn[]) => {
    const existing = [table.primaryKey, ...table.indexes.map((index) => index.columns)];
    if (!existing.some((leading) => columns.every((column, i) => leading[i] === column)))
      table.indexes.push({ columns, unique: false });
  };
  for (const field of mapper.ownFields)
    if (field.spec.unique) addUniqueRule(mapper, [field], field.spec.unique === 'shard');
  for (const given of mapper.options.indexes ?? []) {
    const rule = (Array.isArray(given) ? { fields: given } : given) as Exclude<typeof given, readonly string[]>;
    checkOptions(rule, ['fields', 'unique', 'name'], `an index of ${mapper.name}`, MappingError);
    const fields = ownTableFields(mapper, rule.fields, 'indexes');
    const name = rule.name === undefined ? undefined : checkName(rule.name, `An index of ${mapper.name}`);
    if (rule.unique) addUniqueRule(mapper, fields, rule.unique === 'shard', name);
    else table.indexes.push({ name, columns: fields.map((field) => field.column), unique: false });
  }
  for (const key of foreignKeys) ensure(key.constraint.columns);
  for (const field of mapper.ownFields) if (field.spec.index || field === mapper.shardKey) ensure([field.column]);
}
