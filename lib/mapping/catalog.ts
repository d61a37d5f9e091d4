import { MappingError } from '../errors.js';
import type { Table } from '../sql/table.js';
import { getOrCreate, unique } from '../support.js';
import { mapperOf } from './entity.js';
import type { EntityType, Mapper } from './mapper.js';
import type { ForeignKey } from './model.js';

/** The entities that a statement may use, as far as resolving it needs to know them. */
export interface Hierarchies {
  /** A class and its subclasses, parents first. */
  family(mapper: Mapper): readonly Mapper[];
  require(mapper: Mapper): void;
}

function descendants(mapper: Mapper): Mapper[] {
  return [mapper.resolve(), ...mapper.children.flatMap(descendants)];
}

/** For a statement that is compiled without a cluster. */
export const EVERY_ENTITY: Hierarchies = { family: descendants, require: (mapper) => void mapper.resolve() };

/** The entities of one cluster. */
export class Catalog implements Hierarchies {
  /** Parents before children, as far as cycles allow. */
  readonly mappers: readonly Mapper[];
  readonly tables: readonly Table[];
  readonly #types = new Map<Mapper, EntityType>();
  readonly #families = new Map<Mapper, readonly Mapper[]>();
  readonly #ranks: ReadonlyMap<Mapper, number>;

  constructor(entities: unknown) {
    if (!Array.isArray(entities))
      throw new MappingError('createCluster() needs the option entities: a list of entity classes.');
    for (const type of entities) this.#types.set(mapperOf(type, 'The option entities'), type);
    for (const mapper of this.#types.keys())
      if (mapper.parent && !this.#types.has(mapper.parent)) this.#types.set(mapper.parent, mapper.parent.type);
    this.mappers = this.#inForeignKeyOrder();
    this.#ranks = new Map(this.mappers.map((mapper, rank) => [mapper, rank]));
    this.tables = unique(this.mappers.map((mapper) => mapper.table));
    for (const mapper of this.mappers) this.#check(mapper);
  }

  #inForeignKeyOrder(): Mapper[] {
    const ordered: Mapper[] = [];
    const seen = new Set<Mapper>();
    const visit = (mapper: Mapper) => {
      if (seen.has(mapper) || !this.#types.has(mapper)) return;
      seen.add(mapper);
      if (mapper.parent) visit(mapper.parent);
      for (const key of mapper.foreignKeys) visit(key.parent);
      ordered.push(mapper);
    };
    for (const mapper of this.#types.keys()) visit(mapper);
    return ordered;
  }

  #check(mapper: Mapper): void {
    const needed = [
      ...mapper.foreignKeys.map((key) => [key.parent, key.fields[0].subject] as const),
      ...[...mapper.relationships.values()].flatMap(({ target, association, subject }) =>
        [target, association?.mapper ?? target].map((other) => [other, subject] as const),
      ),
    ];
    for (const [other, subject] of needed) {
      if (!this.#types.has(other))
        throw new MappingError(
          `${subject} needs ${other.name}, which is not among the cluster's entities. Add it to the option entities.`,
        );
    }
    const rival = this.mappers.find(
      (other) => other.table !== mapper.table && other.table.name.toLowerCase() === mapper.table.name.toLowerCase(),
    );
    if (rival)
      throw new MappingError(
        `${mapper.name} and ${rival.name} both use the table ${mapper.table.name}. Rename one, or make one a subentity.`,
      );
    const twin = this.family(mapper.root).find((other) => other !== mapper && other.identity === mapper.identity);
    if (twin) throw new MappingError(`${mapper.name} and ${twin.name} have the same identity. Give each its own.`);
  }

  has(mapper: Mapper): boolean {
    return this.#types.has(mapper);
  }

  require(mapper: Mapper): void {
    if (!this.#types.has(mapper))
      throw new MappingError(
        `${mapper.name} is not among this cluster's entities. Add it to the option entities of createCluster().`,
      );
  }

  family(mapper: Mapper): readonly Mapper[] {
    const depth = (member: Mapper): number => (member.parent ? depth(member.parent) + 1 : 0);
    return getOrCreate(this.#families, mapper, () =>
      this.mappers.filter((other) => other.isA(mapper)).sort((a, b) => depth(a) - depth(b)),
    );
  }

  /** The class whose objects a query gives. */
  typeOf(mapper: Mapper): EntityType {
    return this.#types.get(mapper) ?? mapper.type;
  }

  rank(mapper: Mapper): number {
    return this.#ranks.get(mapper) ?? 0;
  }

  /** The foreign keys in this cluster that can point at an object of this class. */
  referrers(mapper: Mapper): ForeignKey[] {
    return mapper.root.referrers.filter((key) => this.#types.has(key.child));
  }
}
