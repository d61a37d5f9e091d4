import { MappingError } from '../errors.js';
import { callThunk, declaredForeignKeys, joinToParent } from './foreign-keys.js';
import type { Mapper } from './mapper.js';
import type { ForeignKey, Relationship } from './model.js';
import { addIndexes, checkShardWith, classifyForeignKey, placeRoot } from './placement.js';
import { EntityRef } from './refs.js';
import { areOpposite, buildRelationship, type Declared, declareRelationship } from './relationship-builder.js';

const declarations = new WeakMap<Mapper, Map<string, Declared>>();
const underway = new Set<Mapper>();

/** Resolves an entity together with every entity that it reaches, since they may refer to each other in a ring. */
export function resolveMapping(start: Mapper): void {
  if (underway.has(start)) {
    throw new MappingError(
      `A relationship's function uses the relationships of ${start.name}, which are still being resolved. Join on columns there.`,
    );
  }
  const found = new Map<Mapper, ForeignKey[]>();
  let undo: (() => void)[] = [];
  try {
    discover(start, found);
    undo = Array.from(found.keys(), checkpoint);
    complete(found);
  } catch (error) {
    // One broken entity must not spoil the sound ones that it refers to.
    for (const restore of undo) restore();
    throw error;
  } finally {
    for (const mapper of found.keys()) underway.delete(mapper);
  }
}

function checkpoint(mapper: Mapper): () => void {
  const { foreignKeys, indexes } = mapper.table;
  const lengths = [foreignKeys.length, indexes.length];
  return () => {
    [foreignKeys.length, indexes.length] = lengths;
    mapper.foreignKeys.length = 0;
    mapper.relationships.clear();
  };
}

function discover(start: Mapper, found: Map<Mapper, ForeignKey[]>): void {
  const queue = [start];
  const take = (mapper: Mapper) => {
    if (mapper.isResolved || found.has(mapper)) return;

    if (mapper.parent) take(mapper.parent);
    underway.add(mapper);
    found.set(mapper, []);
    const keys = declaredForeignKeys(mapper);
    found.set(mapper, keys);
    const own = [...mapper.thunks].map(([key, thunk]) =>
      declareRelationship(mapper, key, callThunk(thunk, `${mapper.name}.${key}`)),
    );
    declarations.set(
      mapper,
      new Map([
        ...((mapper.parent && declarations.get(mapper.parent)) ?? []),
        ...own.map((item) => [item.key, item] as const),
      ]),
    );
    for (const key of keys) queue.push(key.parent);
    for (const { target, through } of own)
      queue.push(target.mapper, ...(through instanceof EntityRef ? [through.mapper] : []));
  };
  for (const mapper of queue) take(mapper);
}

function complete(found: ReadonlyMap<Mapper, ForeignKey[]>): void {
  const mappers = [...found.keys()];
  const own = new Map(mappers.map((mapper) => [mapper, linkTables(mapper, found.get(mapper) ?? [])]));
  for (const mapper of mappers) checkShardWith(mapper);
  for (const [mapper, keys] of own) addIndexes(mapper, keys);
  const foreignKeys = [...own.values()].flat();
  for (const key of foreignKeys) classifyForeignKey(key);

  const built: [Relationship, Declared | undefined][] = [];
  for (const mapper of mappers) {
    for (const [key, declared] of declarations.get(mapper) ?? []) {
      const inherited = mapper.parent?.relationships.get(key);
      const inverse = inverseOf(declared);
      const relationship = inherited ?? buildRelationship(declared, inverse);
      mapper.relationships.set(key, relationship);
      if (!inherited) built.push([relationship, inverse]);
    }
  }
  for (const [relationship, inverse] of built) pair(relationship, inverse?.owner.relationships.get(inverse.key));

  for (const key of foreignKeys) key.parent.root.referrers.push(key);
  for (const [relationship] of built) register(relationship);
  for (const mapper of mappers) mapper.isResolved = true;
}

/** Gives the class's own foreign keys, less the one that joins it to its parent. */
function linkTables(mapper: Mapper, declared: readonly ForeignKey[]): ForeignKey[] {
  const { parent, table } = mapper;
  const link = parent && table !== parent.table ? joinToParent(mapper, parent, declared) : undefined;
  const own = declared.filter((key) => key !== link);
  mapper.foreignKeys.push(...(parent?.foreignKeys ?? []), ...own);
  table.foreignKeys.push(...own.map((key) => key.constraint));
  if (!parent) placeRoot(mapper);
  else if (!link) mapper.parts[mapper.parts.length - 1].key = parent.parts[parent.parts.length - 1].key;
  else {
    // A row's parts go together, so that deleting from the root's table is enough.
    const foreignKey = { ...link.constraint, onDelete: 'cascade' as const, crossShard: false };
    table.foreignKeys.push(foreignKey);
    table.placement = mapper.isSharded ? { kind: 'parent', foreignKey } : mapper.root.table.placement;
  }

  mapper.shardWith = mapper.root.shardWith;
  return own;
}

function inverseOf({ spec, target, subject }: Declared): Declared | undefined {
  const { inverse } = spec.options;
  if (inverse === undefined) return undefined;
  const declared = declarations.get(target.mapper)?.get(inverse);
  if (!declared)
    throw new MappingError(
      `${subject} names '${inverse}' as its inverse, but ${target.mapper.name} has no such relationship.`,
    );
  return declared;
}

function pair(relationship: Relationship, inverse: Relationship | undefined): void {
  if (!inverse) return;
  if (!areOpposite(relationship, inverse) || !inverse.target.overlaps(relationship.owner)) {
    throw new MappingError(
      `${relationship.subject} and ${inverse.subject} are not two sides of one foreign key or association, so neither is the other's inverse.`,
    );
  }
  relationship.inverse = inverse;
  inverse.inverse ??= relationship;
}

function register(relationship: Relationship): void {
  const { foreignKey, association, viewOnly, kind } = relationship;
  if (viewOnly) return;
  if (foreignKey) (kind === 'belongsTo' ? foreignKey.toParent : foreignKey.toChildren).push(relationship);
  if (!association) return;
  const opposite = association.toOwner.associations.find(
    (other) => other.plain && relationship.plain && areOpposite(relationship, other),
  );
  if (opposite && !relationship.inverse) pair(relationship, opposite);
  association.toOwner.associations.push(relationship);
  association.toTarget.associations.push(relationship);
}
