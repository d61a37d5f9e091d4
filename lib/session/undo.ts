import { pointsAt, relink } from '../objects/links.js';
import type { ObjectState } from '../objects/state.js';
import type { Frame, StateSnapshot } from './journal.js';
import { forgetRow, type Unit } from './unit.js';

function makeTransient(unit: Unit, state: ObjectState, { values }: StateSnapshot): void {
  unit.release(state);
  forgetRow(state);
  state.token = undefined;
  if (values) state.values = values;
}

function restoreValues(state: ObjectState, snapshot: StateSnapshot, wrote: boolean): void {
  for (const { index } of state.mapper.fields) {
    // A column that was loaded later may stay, unless a write could have made it what it is.
    const before = snapshot.values?.[index];
    state.load(index, before === undefined && !wrote ? state.stored(index) : before, true);
  }
  state.relinked = undefined;
  for (const [relationship, owner] of state.owners ?? [])
    if (!owner || relationship.kind !== 'hasMany') state.owners?.delete(relationship);
  state.status = 'persistent';
}

/** Puts the session's objects back to how they were when the frame began. */
export function undo(unit: Unit, frame: Frame): void {
  const { objects } = unit;
  const restored: ObjectState[] = [];
  for (const [state, snapshot] of frame.states) {
    if (state.tracker && state.tracker !== unit) continue;
    if (snapshot.wasNew) makeTransient(unit, state, snapshot);
    else if (state.tracker) {
      objects.remove(state);
      unit.pending.delete(state);
      restoreValues(state, snapshot, frame.wrote);
      restored.push(state);
    }
  }
  for (const state of restored) {
    for (const usurper of objects.find(state.mapper, state.key, state.token)) unit.release(usurper);
    objects.add(state);
  }
  for (const [slot, { loaded, partial, members }] of frame.slots) {
    if (slot.owner.isNew || slot.owner.tracker !== unit) continue;
    slot.loaded = loaded;
    slot.partial = partial;
    slot.reset(members.filter((member) => !member.isNew));
    slot.settle();
    // Whatever the member pointed at in between, it is this owner's again.
    const key = slot.relationship.kind === 'belongsTo' ? undefined : slot.relationship.foreignKey;
    if (key)
      for (const member of slot.members)
        if (!member.parents?.get(key) && pointsAt(member, key, slot.owner)) member.parents?.set(key, slot.owner);
  }
  for (const state of restored) {
    for (const slot of state.slots?.values() ?? []) slot.settle();
    for (const key of state.mapper.foreignKeys) relink(state, key);
  }
  unit.dirty.clear();
  unit.marked.clear();
  unit.dropped.clear();
  objects.markAllStale();
}
