import type { Mapper } from '../mapping/mapper.js';
import type { Slot } from '../objects/slot.js';
import type { ObjectState } from '../objects/state.js';
import { LazySet, SmallMap } from '../small-collections.js';
import { copyValue } from '../values/copy.js';
import type { Row } from '../values/types.js';

export interface StateSnapshot {
  /** It had no row, so a rollback takes it out of the session. */
  readonly wasNew: boolean;
  /** Undefined for a new object that no flush has touched. */
  values: Row | undefined;
}

export interface SlotSnapshot {
  readonly loaded: boolean;
  readonly partial: boolean;
  readonly members: readonly ObjectState[];
}

/** What it takes to undo a transaction, or the part of one since a savepoint. */
export class Frame {
  readonly states = new SmallMap<ObjectState, StateSnapshot>();
  readonly slots = new SmallMap<Slot, SlotSnapshot>();
  /** What was read after a write that no object showed, and so must be read again after a rollback. */
  readonly doubtfulStates = new LazySet<ObjectState>();
  readonly doubtfulSlots = new LazySet<Slot>();
  /** The hierarchies that bulk writes have touched. */
  readonly bulkWritten = new LazySet<Mapper>();
  wrote = false;

  absorb(inner: Frame): void {
    for (const [state, snapshot] of inner.states) {
      const known = this.states.get(state);
      if (known) known.values ??= snapshot.values;
      else this.states.set(state, snapshot);
    }
    for (const [slot, snapshot] of inner.slots) if (!this.slots.has(slot)) this.slots.set(slot, snapshot);
    for (const state of inner.doubtfulStates) this.doubtfulStates.add(state);
    for (const slot of inner.doubtfulSlots) this.doubtfulSlots.add(slot);
    for (const mapper of inner.bulkWritten) this.bulkWritten.add(mapper);
    this.wrote ||= inner.wrote;
  }
}

/** Records each object as it was when a transaction or savepoint first touched it. */
export class Journal {
  #frames = [new Frame()];

  get top(): Frame {
    return this.#frames[this.#frames.length - 1];
  }

  get inSavepoint(): boolean {
    return this.#frames.length > 1;
  }

  get wrote(): boolean {
    return this.#frames.some((frame) => frame.wrote);
  }

  wasBulkWritten(mapper: Mapper): boolean {
    return this.#frames.some((frame) => frame.bulkWritten.has(mapper.root));
  }

  recordAdded(state: ObjectState): void {
    if (!this.top.states.has(state)) this.top.states.set(state, { wasNew: true, values: undefined });
  }

  /** Before a flush gives a new object its ids and defaults. */
  recordGiven(state: ObjectState): void {
    const snapshot = this.top.states.get(state);
    if (snapshot) snapshot.values ??= state.values.slice();
    else this.top.states.set(state, { wasNew: true, values: state.values.slice() });
  }

  record(state: ObjectState): void {
    const { states } = this.top;
    if (state.isNew || states.has(state)) return;
    const values = state.mapper.fields.map(({ index, mutable }) =>
      mutable ? copyValue(state.stored(index)) : state.stored(index),
    );
    states.set(state, { wasNew: false, values });
  }

  recordSlot(slot: Slot): void {
    const { slots } = this.top;
    if (!slot.owner.isNew && !slots.has(slot))
      slots.set(slot, { loaded: slot.loaded, partial: slot.partial, members: [...slot.members] });
  }

  /** Before a slot takes `stored`, the members that the database gave. */
  recordLoad(slot: Slot, stored: readonly ObjectState[], partial: boolean): void {
    if (!this.wrote) {
      // With nothing written, these members are what a rollback goes back to.
      for (const { slots } of this.#frames)
        if (slots.has(slot)) slots.set(slot, { loaded: true, partial, members: stored });
      return;
    }
    this.recordSlot(slot);
    if (!this.top.slots.get(slot)?.loaded) this.top.doubtfulSlots.add(slot);
  }

  push(): void {
    this.#frames.push(new Frame());
  }

  /** Takes off the innermost savepoint's frame. If its work is kept, the frame around it takes over. */
  pop(keep: boolean): Frame {
    const inner = this.#frames.pop() as Frame;
    if (keep) this.top.absorb(inner);
    return inner;
  }

  /** Ends the transaction, and gives all that it recorded. */
  end(): Frame {
    while (this.inSavepoint) this.pop(true);
    const [whole] = this.#frames;
    this.#frames = [new Frame()];
    return whole;
  }
}
