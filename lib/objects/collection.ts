import { InvalidValueError, NotLoadedError } from '../errors.js';
import type { Relationship } from '../mapping/model.js';
import { describeValue } from '../values/accept.js';
import { associate, dissociate } from './associations.js';
import { link } from './links.js';
import { findState, memberState } from './registry.js';
import type { Slot } from './slot.js';
import type { ObjectState } from './state.js';

export function notLoaded({ subject, key, owner }: Relationship): NotLoadedError {
  return new NotLoadedError(
    `${subject} is not loaded. Call await session.load(object, '${key}'), or query with selectinLoad(${owner.name}.c.${key}).`,
  );
}

export function checkChangeable(relationship: Relationship): void {
  if (relationship.viewOnly)
    throw new InvalidValueError(`${relationship.subject} is view-only. Change the rows that it is made from.`);
}

/** The objects of a to-many relationship. Only `add` works before it is loaded. */
export class Collection<T> implements Iterable<T> {
  readonly #slot: Slot;

  /** @internal */
  constructor(slot: Slot) {
    this.#slot = slot;
  }

  get #loaded(): Slot {
    if (!this.#slot.loaded) throw notLoaded(this.#slot.relationship);
    return this.#slot;
  }

  /** Whether the members can be read without a `NotLoadedError`. */
  get isLoaded(): boolean {
    return this.#slot.loaded;
  }

  /** The number of members. */
  get length(): number {
    return this.#loaded.members.size;
  }

  /** The member at a position. A negative one counts from the end. */
  at(index: number): T | undefined {
    return this.#loaded.objects.at(index) as T | undefined;
  }

  /** Whether this very object is a member. */
  has(object: T): boolean {
    const state = findState(object);
    return this.#loaded.members.has(state as ObjectState);
  }

  /** The members, in a new array. */
  toArray(): T[] {
    return [...this];
  }

  /** `JSON.stringify` shows the members as an array. */
  toJSON(): T[] {
    return this.toArray();
  }

  /** The members as they are now, so the loop may add and remove some. */
  [Symbol.iterator](): Iterator<T> {
    return (this.#loaded.objects as readonly T[])[Symbol.iterator]();
  }

  /** An object that is already a member stays one, once. */
  add(...objects: readonly T[]): void {
    for (const member of this.#statesOf(objects)) this.#add(member);
  }

  /** Unlinks members, and ignores other objects. With delete-orphan, the next flush deletes them. */
  remove(...objects: readonly T[]): void {
    const { members } = this.#loaded;
    for (const member of this.#statesOf(objects)) if (members.has(member)) this.#remove(member);
  }

  /** Makes these the members, adding and removing only what differs. */
  set(objects: Iterable<T>): void {
    const slot = this.#loaded;
    if (typeof objects !== 'object' || objects === null || !(Symbol.iterator in objects)) {
      throw new InvalidValueError(
        `${slot.relationship.subject} takes a list of objects, but got ${describeValue(objects)}.`,
      );
    }
    const wanted = new Set(this.#statesOf([...objects]));
    for (const member of [...slot.members]) if (!wanted.has(member)) this.#remove(member);
    for (const member of wanted) this.#add(member);
    slot.owner.tracker?.willChangeMembers(slot);
    slot.reset(wanted);
    slot.assigned = true;
  }

  #statesOf(objects: readonly T[]): ObjectState[] {
    const { relationship } = this.#slot;
    checkChangeable(relationship);
    return objects.map((object) => memberState(relationship, object));
  }

  #add(member: ObjectState): void {
    const { owner, relationship } = this.#slot;
    if (relationship.foreignKey) link(member, relationship.foreignKey, owner, relationship);
    else associate(owner, relationship, member);
  }

  #remove(member: ObjectState): void {
    const { owner, relationship } = this.#slot;
    if (relationship.foreignKey) link(member, relationship.foreignKey, null, relationship);
    else dissociate(owner, relationship, member);
  }

  /** @internal */
  [Symbol.for('nodejs.util.inspect.custom')](): unknown {
    return this.#slot.loaded ? this.#slot.objects : 'Collection (not loaded)';
  }
}
