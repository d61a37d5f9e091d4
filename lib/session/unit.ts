import { IdentityConflictError, SessionStateError, TenantViolationError } from '../errors.js';
import type { Cascade, ForeignKey, Relationship } from '../mapping/model.js';
import { leaveParents } from '../objects/links.js';
import { isOrphan } from '../objects/ownership.js';
import { knownMembers, type Slot } from '../objects/slot.js';
import type { ObjectState, Tracker } from '../objects/state.js';
import { LazySet } from '../small-collections.js';
import { accept } from '../values/accept.js';
import { isSameValue } from '../values/copy.js';
import type { Backend } from './backend.js';
import type { IdentityMap } from './identity-map.js';
import { Journal } from './journal.js';

/** The objects that a cascade reaches from `start`, as far as they are in memory. `enter` says whether to take one. */
export function reachable(
  start: ObjectState,
  cascade: Cascade,
  enter: (state: ObjectState) => boolean,
): Set<ObjectState> {
  const found = new Set([start]);
  for (const state of found) {
    if (!state.slots && !state.parents) continue;
    for (const relationship of state.mapper.relationships.values()) {
      if (!relationship.cascade.has(cascade)) continue;
      for (const member of knownMembers(state, relationship)) if (enter(member)) found.add(member);
      if (cascade !== 'save-update') continue;
      for (const member of state.slots?.get(relationship)?.removed ?? [])
        if (member.status === 'detached' && enter(member)) found.add(member);
    }
  }
  return found;
}

/** Which objects a session has, and which of them the next flush must look at. */
export class Unit implements Tracker {
  readonly objects: IdentityMap;
  readonly journal = new Journal();
  /** In the order added. */
  readonly pending = new LazySet<ObjectState>();
  readonly dirty = new LazySet<ObjectState>();
  readonly marked = new LazySet<ObjectState>();
  /** Pending objects that were deleted or orphaned since the last flush, and that others may still hold. */
  readonly dropped = new LazySet<ObjectState>();

  /** The relationships that some object has loaded, so that a write looks only at those. */
  readonly loadedRelationships = new LazySet<Relationship>();
  readonly backend: Backend;
  readonly #watched = new LazySet<ObjectState>();
  #looselyWatched: WeakRef<ObjectState>[] = [];
  #sweepAt = 4096;

  constructor(backend: Backend) {
    this.backend = backend;
    this.objects = backend.objects;
  }

  willChange(state: ObjectState): void {
    if (state.status !== 'persistent') return;
    this.journal.record(state);
    this.dirty.add(state);
  }

  willChangeMembers(slot: Slot): void {
    this.journal.recordSlot(slot);
  }

  watch(state: ObjectState): void {
    this.#watched.add(state);
  }

  /** A stream has moved past these objects, so looking for changes inside their values must not keep them alive. */
  watchLoosely(states: Iterable<ObjectState>): void {
    for (const state of states) {
      if (!this.#watched.delete(state)) continue;
      state.detectMutations();
      this.#looselyWatched.push(new WeakRef(state));
    }
    if (this.#looselyWatched.length < this.#sweepAt) return;
    this.#looselyWatched = this.#looselyWatched.filter((ref) => ref.deref());
    this.#sweepAt = this.#looselyWatched.length + Math.max(4096, this.#looselyWatched.length >> 2);
  }

  /** `thorough` also looks at the objects that a stream has moved past. */
  detectMutations(thorough: boolean): void {
    if (this.#watched.size > 0) for (const state of this.#watched) state.detectMutations();
    if (thorough) for (const ref of this.#looselyWatched) ref.deref()?.detectMutations();
  }

  get hasWork(): boolean {
    return this.pending.size > 0 || this.dirty.size > 0 || this.marked.size > 0 || this.dropped.size > 0;
  }

  findParent(child: ObjectState, key: ForeignKey): ObjectState | undefined {
    const found = this.objects.findParents(
      key,
      key.fields.map(({ index }) => child.values[index]),
      child.isNew ? undefined : child.token,
    );
    const isCertain = key.parent.hasClusterWideKey || this.backend.hasOneShard || (key.sameShard && !child.isNew);
    return found.length === 1 && isCertain ? found[0] : undefined;
  }

  isStale(state: ObjectState): boolean {
    return state.status === 'persistent' && this.objects.isStale(state);
  }

  isPast(epoch: number): boolean {
    return this.objects.isPast(epoch);
  }

  has(state: ObjectState): boolean {
    return state.tracker === this && state.status !== 'deleted';
  }

  add(state: ObjectState): void {
    const isLoose = (member: ObjectState) =>
      member.tracker !== this && !(member.isNew && isOrphan(member)) && !member.isGone;
    const states = state.slots || state.parents ? reachable(state, 'save-update', isLoose) : [state];
    // All are checked first, so that a refusal adds none.
    for (const member of states) if (member.tracker !== this) this.#checkAddable(member);
    this.marked.delete(state);
    for (const member of states) this.#take(member);
  }

  cascadeAdd(state: ObjectState): void {
    if (state.tracker !== this && !state.isGone && !(state.isNew && isOrphan(state))) this.add(state);
  }

  #checkAddable(state: ObjectState): void {
    const { mapper } = state;
    this.backend.catalog.require(mapper);
    if (state.tracker)
      throw new SessionStateError(
        `This ${mapper.name} belongs to another session. Close that one or expunge the object, or use session.merge().`,
      );
    if (state.isNew || state.isGone) return;
    this.checkTenant(state);
    if (this.objects.find(mapper, state.key, state.token).length > 0) {
      throw new IdentityConflictError(
        `The session already has a ${mapper.name} with this key. Use that object, or session.merge().`,
        { shard: state.token },
      );
    }
  }

  /** Refuses an object whose own shard key shows that it is another tenant's. */
  checkTenant(state: ObjectState): void {
    const { tenant } = this.backend;
    const { shardKey, name } = state.mapper;
    const key = shardKey && state.stored(shardKey.index);
    if (
      !tenant ||
      !shardKey ||
      key === undefined ||
      isSameValue(key, accept(shardKey.type, tenant.value, `The session's tenant, as ${shardKey.subject},`))
    )
      return;
    throw new TenantViolationError(
      `This ${name} belongs to another tenant than the session's. Use a session of its own tenant.`,
    );
  }

  #take(state: ObjectState): void {
    if (state.isGone) forgetRow(state);
    else if (state.tracker === this) return;
    state.tracker = this;
    if (state.isNew) {
      state.status = 'pending';
      this.dropped.delete(state);
      this.pending.add(state);
      this.journal.recordAdded(state);
      return;
    }
    state.status = 'persistent';
    state.epoch = 0;
    state.soleAt = 0;
    state.unverified = true;
    this.objects.add(state);
    this.objects.unplaced.push(state);
    this.willChange(state);
    if (state.copies) this.watch(state);
    for (const slot of state.slots?.values() ?? []) {
      slot.epoch = 0;
      this.loadedRelationships.add(slot.relationship);
    }
  }

  delete(state: ObjectState): void {
    if (state.status === 'transient')
      throw new SessionStateError(
        `This ${state.mapper.name} has never been saved, so there is nothing to delete. Use deleteFrom() to delete by key.`,
      );
    if (state.isGone) return;
    if (state.tracker !== this) this.add(state);
    if (state.status === 'persistent') this.marked.add(state);
    else this.discard(state);
  }

  /** Drops a pending object that is not to be inserted after all, with those that its deletion would take along. */
  discard(state: ObjectState): void {
    this.dropPending(state);
    leaveParents(state);
  }

  dropPending(state: ObjectState): void {
    for (const member of reachable(state, 'delete', (other) => other.status === 'pending' && other.tracker === this)) {
      this.release(member);
      this.dropped.add(member);
    }
  }

  expunge(state: ObjectState): void {
    if (state.tracker !== this) throw new SessionStateError(`This ${state.mapper.name} is not in this session.`);
    for (const member of reachable(state, 'expunge', (other) => other.tracker === this)) {
      this.#spareFormerParents(member);
      this.release(member);
    }
  }

  /** A change that this session will not write makes no orphan. */
  #spareFormerParents(child: ObjectState): void {
    for (const key of child.isNew ? [] : child.mapper.foreignKeys) {
      const stored = key.fields.map(({ index }) => child.stored(index));
      for (const { owners } of key.toParent.length > 0 ? this.objects.findParents(key, stored, child.token) : [])
        for (const relationship of key.toParent) if (owners?.get(relationship) === null) owners.delete(relationship);
    }
  }

  /** Lets go of an object, whose row is not affected. */
  release(state: ObjectState): void {
    this.#forget(state);
    if (state.status === 'deleted') state.token = undefined;
    state.status = state.isNew ? 'transient' : 'detached';
    state.tracker = undefined;
  }

  /** The object's row is gone. */
  markDeleted(state: ObjectState): void {
    this.journal.record(state);
    this.#forget(state);
    state.status = 'deleted';
    leaveParents(state);
  }

  #forget(state: ObjectState): void {
    if (!state.isNew) this.objects.remove(state);
    this.pending.delete(state);
    this.dirty.delete(state);
    this.marked.delete(state);
    this.#watched.delete(state);
  }

  releaseAll(): void {
    for (const state of this.objects.all().concat([...this.pending])) {
      state.status = state.isNew ? 'transient' : 'detached';
      state.tracker = undefined;
    }
    for (const set of [this.pending, this.dirty, this.marked, this.dropped, this.#watched, this.objects]) set.clear();
  }
}

/** Makes an object new again, so that adding it inserts a row. */
export function forgetRow(state: ObjectState): void {
  state.status = 'transient';
  state.isAstray = false;
  state.original = undefined;
  state.copies = undefined;
  for (const { spec, index } of state.mapper.fields) if (spec.computed) state.values[index] = undefined;
}
