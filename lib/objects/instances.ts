import type { InspectOptionsStylized } from 'node:util';
import { InvalidValueError } from '../errors.js';
import { hasDefault } from '../mapping/fields.js';
import type { EntityType, Mapper } from '../mapping/mapper.js';
import type { Field } from '../mapping/model.js';
import { getOrCreate } from '../support.js';
import { describeValue } from '../values/accept.js';
import { acceptInput, getRelated, setColumn, setRelated } from './properties.js';
import { findState, STATE } from './registry.js';
import { ObjectState } from './state.js';

type Target = { [STATE]: ObjectState };

const isVisible = (state: ObjectState, field: Field): boolean =>
  state.values[field.index] !== undefined || (state.isNew && hasDefault(field));

/**
 * An object is a proxy over a row of values. That costs next to nothing for each row loaded, sees every assignment,
 * and still shows the loaded columns as own properties, which accessors on the prototype would not.
 */
function createHandler(mapper: Mapper): ProxyHandler<Target> {
  const fields: Record<string | symbol, Field | undefined> = Object.setPrototypeOf(
    Object.fromEntries(mapper.byKey),
    null,
  );
  const { relationships } = mapper.resolve();

  function assign(target: Target, key: string | symbol, value: unknown): boolean {
    const field = fields[key];
    const relationship = relationships.get(key as string);
    if (field) setColumn(target[STATE], field, value);
    else if (relationship) setRelated(target[STATE], relationship, value);
    return Boolean(field ?? relationship);
  }

  const isMapped = (key: string | symbol) => fields[key] !== undefined || relationships.has(key as string);

  return {
    get(target, key, receiver) {
      const field = fields[key];
      if (field) return target[STATE].read(field);
      const relationship = relationships.get(key as string);
      return relationship ? getRelated(target[STATE], relationship) : Reflect.get(target, key, receiver);
    },
    set: (target, key, value, receiver) => assign(target, key, value) || Reflect.set(target, key, value, receiver),
    has: (target, key) => isMapped(key) || Reflect.has(target, key),
    ownKeys: (target) => [
      ...mapper.fields.filter((field) => isVisible(target[STATE], field)).map((field) => field.key),
      ...Reflect.ownKeys(target).filter((key) => key !== STATE),
    ],
    getOwnPropertyDescriptor(target, key) {
      const field = fields[key];
      if (!field) return Reflect.getOwnPropertyDescriptor(target, key);
      return isVisible(target[STATE], field)
        ? { value: target[STATE].read(field), writable: true, enumerable: true, configurable: true }
        : undefined;
    },
    // A class may declare a mapped field again to narrow its type, which defines it as undefined.
    defineProperty: (target, key, descriptor) =>
      isMapped(key)
        ? descriptor.value === undefined || assign(target, key, descriptor.value)
        : Reflect.defineProperty(target, key, descriptor),
    deleteProperty(target, key) {
      if (isMapped(key))
        throw new InvalidValueError(
          `${mapper.name}.${String(key)} cannot be deleted. Set it to null, or call session.expire().`,
        );
      return Reflect.deleteProperty(target, key);
    },
    preventExtensions() {
      throw new InvalidValueError(
        `A ${mapper.name} cannot be frozen or sealed, because its session keeps it up to date. Freeze a copy: { ...object }.`,
      );
    },
  };
}

const handlers = new WeakMap<Mapper, ProxyHandler<Target>>();

function wrap(target: object, state: ObjectState, handler: ProxyHandler<Target>): object {
  (target as Target)[STATE] = state;
  state.object = new Proxy(target as Target, handler);
  return state.object;
}

const handlerOf = (mapper: Mapper) =>
  handlers.get(mapper) ?? getOrCreate(handlers, mapper, () => createHandler(mapper));

/** The state that the constructor now running is to take, when it runs for a loaded row. */
let incoming: ObjectState | undefined;
let incomingHandler: ProxyHandler<Target>;

/** What an entity's constructor gives when it runs for a loaded row. Otherwise undefined. */
export function constructLoaded(target: object): object | undefined {
  const loaded = incoming;
  incoming = undefined;
  return loaded && wrap(target, loaded, incomingHandler);
}

/** What an entity's constructor gives when a user calls it. */
export function construct(target: object, mapper: Mapper, init: unknown): object {
  const state = new ObjectState(mapper, mapper.emptyRow(), 'transient');
  const object = wrap(target, state, handlerOf(mapper));
  if (mapper.discriminator) state.values[mapper.discriminator.index] = mapper.identity;
  if (init === undefined) return object;
  if (typeof init !== 'object' || init === null || Array.isArray(init))
    throw new InvalidValueError(`new ${mapper.name}() takes an object of fields, but got ${describeValue(init)}.`);
  const given = init as Record<string, unknown>;
  let related: string[] | undefined;
  for (const key of Object.keys(given)) {
    const field = mapper.byKey.get(key) ?? (mapper.relationships.has(key) ? undefined : mapper.field(key));
    if (field) state.values[field.index] = acceptInput(mapper, field, given[key]);
    else related = [...(related ?? []), key];
  }
  // Linking may add the object to a session, so it comes after every column has passed.
  for (const key of related ?? []) setRelated(state, mapper.relationship(key), given[key]);
  return object;
}

function takesArguments(type: unknown): boolean {
  const parent = Object.getPrototypeOf(type);
  return parent !== Function.prototype && ((type as EntityType).length > 0 || takesArguments(parent));
}

type Factory = (state: ObjectState) => void;

/** Class fields and `#private` members need the constructor, so it runs, unless it has parameters that no row could fill. */
function createFactory(mapper: Mapper, type: EntityType): Factory {
  const handler = handlerOf(mapper);
  if (takesArguments(type)) return (state) => wrap(Object.create(type.prototype), state, handler);
  return (state) => {
    incoming = state;
    incomingHandler = handler;
    try {
      new type();
    } finally {
      incoming = undefined;
    }
  };
}

const factories = new WeakMap<EntityType, Factory>();

/** Makes objects for states that come from the database. */
export function objectFactory(mapper: Mapper, type: EntityType): Factory {
  return getOrCreate(factories, type, () => createFactory(mapper, type));
}

/** What `console.log` shows. It reads the values directly, so that looking changes nothing. */
export function inspectObject(
  this: object,
  depth: number,
  options: InspectOptionsStylized,
  show: (value: unknown, options: object) => string,
): unknown {
  const state = findState(this);
  if (!state) return {};
  const name = this.constructor.name || state.mapper.name;
  if (depth < 0) return options.stylize(`[${name}]`, 'special');
  const entries = Object.keys(this).map((key) => {
    const field = state.mapper.byKey.get(key);
    return [key, field ? (state.values[field.index] ?? null) : Reflect.get(this, key)];
  });
  return `${name} ${show(Object.fromEntries(entries), { ...options, depth })}`;
}
