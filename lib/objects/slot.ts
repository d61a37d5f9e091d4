import type { Relationship } from '../mapping/model.js';
import { SmallMap } from '../small-collections.js';
import type { ObjectState } from './state.js';

const NONE: ReadonlySet<ObjectState> = new Set();

/** One relationship of one object. */
export class Slot {
  readonly owner: ObjectState;
  readonly relationship: Relationship;
  /** While it is false, the members are only those that were added in memory. */
  loaded: boolean;
  /** It was loaded through a filter, so the database may hold more. */
  partial = false;
  /** A to-one was set without being loaded, so the flush must find the object that it replaces. */
  displaces = false;
  /** It was set as a whole, so even no members is something that the user said. */
  assigned = false;
  epoch = 0;
  /** Association rows that are yet to be written. */
  added: Set<ObjectState> | undefined = undefined;
  /** Members that were taken out since the last flush. */
  removed: Set<ObjectState> | undefined = undefined;
  /** The `Collection` that users see. */
  view: object | undefined = undefined;
  #members: Set<ObjectState> | undefined = undefined;
  #objects: readonly object[] | undefined = undefined;

  constructor(owner: ObjectState, relationship: Relationship, loaded: boolean) {
    this.owner = owner;
    this.relationship = relationship;
    this.loaded = loaded;
  }

  get members(): ReadonlySet<ObjectState> {
    return this.#members ?? NONE;
  }

  /** A list that later changes leave alone, so that a loop over it may remove members. */
  get objects(): readonly object[] {
    this.#objects ??= Array.from(this.members, (member) => member.object);
    return this.#objects;
  }

  get first(): ObjectState | null {
    return this.members.values().next().value ?? null;
  }

  add(member: ObjectState): void {
    if (this.members.has(member)) return;
    this.#willChange();
    this.#members ??= new Set();
    this.#members.add(member);
  }

  delete(member: ObjectState): boolean {
    if (!this.members.has(member)) return false;
    this.#willChange();
    return this.#members?.delete(member) ?? false;
  }

  /** Sets the members without telling the session. */
  reset(members: Iterable<ObjectState> | undefined): void {
    this.#members = members && new Set(members);
    this.#objects = undefined;
  }

  unload(): void {
    this.reset(undefined);
    this.loaded = false;
    this.settle();
  }

  /** Forgets the changes, which have been written or given up. */
  settle(): void {
    this.added = undefined;
    this.removed = undefined;
    this.displaces = false;
    if (!this.loaded) this.reset(undefined);
  }

  #willChange(): void {
    this.owner.tracker?.willChangeMembers(this);
    this.#objects = undefined;
  }
}

/** A new object's relationships start out loaded and empty. */
export function slotOf(owner: ObjectState, relationship: Relationship): Slot {
  let slot = owner.slots?.get(relationship);
  if (!slot) {
    slot = new Slot(owner, relationship, owner.isNew);
    owner.slots ??= new SmallMap();
    owner.slots.set(relationship, slot);
  }
  return slot;
}

/** A plain many-to-one needs no slot: its value is the foreign key's parent. */
export function usesSlot({ kind, plain, viewOnly }: Relationship): boolean {
  return kind !== 'belongsTo' || !plain || viewOnly;
}

/** The objects that a relationship holds in memory, loaded or not. */
export function knownMembers(owner: ObjectState, relationship: Relationship): Iterable<ObjectState> {
  if (usesSlot(relationship)) return owner.slots?.get(relationship)?.members ?? NONE;
  const parent = relationship.foreignKey && owner.parents?.get(relationship.foreignKey);
  return parent?.mapper.isA(relationship.target) ? [parent] : NONE;
}
