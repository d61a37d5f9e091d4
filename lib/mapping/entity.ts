import { MappingError } from '../errors.js';
import { construct, constructLoaded, inspectObject } from '../objects/instances.js';
import type {
  AnyEntity,
  ColumnKey,
  EntityClass,
  EntityOptions,
  FieldMap,
  FieldsOf,
  FilledOf,
  ObjectOf,
  SourceOf,
  SubentityOptions,
} from './entity-types.js';
import { type Definition, type EntityType, Mapper } from './mapper.js';
import { REF } from './refs.js';
import { resolveMapping } from './resolve.js';

const MAPPER = Symbol('shardwise.mapper');

interface Mapped {
  [MAPPER](this: EntityType): Mapper;
}

const mapperOfType = (type: unknown): Mapper => (type as EntityType & Mapped)[MAPPER]();

class EntityBase {
  constructor(init?: object) {
    // biome-ignore lint/correctness/noConstructorReturn: an object is a proxy over its state
    return constructLoaded(this) ?? construct(this, mapperOfType(new.target), init);
  }

  static get c(): object {
    // biome-ignore lint/complexity/noThisInStatic: the user's subclass is meant
    return mapperOfType(this).ref.attributes;
  }

  static get [REF](): object {
    // biome-ignore lint/complexity/noThisInStatic: the user's subclass is meant
    return mapperOfType(this).ref;
  }

  static {
    Object.defineProperty(EntityBase.prototype, Symbol.for('nodejs.util.inspect.custom'), { value: inspectObject });
  }
}

/** The mapper is built on first use, because only then is the user's class, and its name, known. */
function defineEntity(Base: EntityType, define: () => Omit<Definition, 'resolve'>): never {
  const Defined = (() => class extends Base {})();
  let mapper: Mapper | undefined;
  let failure: unknown;
  return Object.defineProperty(Defined, MAPPER, {
    value(this: EntityType): Mapper {
      if (failure) throw failure;
      try {
        mapper ??= new Mapper(this, { ...define(), resolve: resolveMapping });
        return mapper;
      } catch (error) {
        failure = error;
        throw error;
      }
    },
  }) as never;
}

function isEntityType(type: unknown): type is EntityType {
  return typeof type === 'function' && MAPPER in type;
}

/** The mapper of an entity's class, with its foreign keys and relationships resolved. */
export function mapperOf(type: unknown, subject: string): Mapper {
  if (!isEntityType(type))
    throw new MappingError(`${subject} takes an entity: a class that extends entity() or subentity().`);
  return mapperOfType(type).resolve();
}

/** Declares a table. Extend the class that it returns: `class Customer extends entity('customers', fields, options) {}`. */
export function entity<const Name extends string, F extends FieldMap, Filled extends ColumnKey<F> = never>(
  table: Name,
  fields: F,
  options: EntityOptions<ColumnKey<F>, Filled> = {},
): EntityClass<F, Name, Filled> {
  return defineEntity(EntityBase, () => ({ table, fields, options, parent: undefined }));
}

/** Declares a subclass of an entity: joined-table with the option `table`, and single-table without. */
export function subentity<Parent extends AnyEntity, F extends FieldMap, Filled extends ColumnKey<F> = never>(
  parent: Parent,
  fields: F,
  options: SubentityOptions<ColumnKey<F> | ColumnKey<FieldsOf<Parent>>, Filled>,
): EntityClass<
  FieldsOf<Parent> & Omit<F, keyof FieldsOf<Parent>>,
  SourceOf<Parent>,
  FilledOf<Parent> | Filled,
  ObjectOf<Parent>
> {
  if (!isEntityType(parent)) throw new MappingError('subentity() takes an entity as its parent.');
  return defineEntity(parent, () => ({ table: options?.table, fields, options, parent: mapperOfType(parent) }));
}
