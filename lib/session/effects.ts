import type { Mapper } from '../mapping/mapper.js';
import type { Field, ForeignKey } from '../mapping/model.js';
import { relink } from '../objects/links.js';
import type { ObjectState } from '../objects/state.js';
import { SmallMap } from '../small-collections.js';
import { getOrCreate } from '../support.js';
import { copyValue, isSameValue } from '../values/copy.js';
import type { Row } from '../values/types.js';
import type { Unit } from './unit.js';

/** A write to an entity's rows, which loaded relationships may have to follow. */
export interface Touch {
  readonly mapper: Mapper;
  readonly kind: 'insert' | 'update' | 'delete';
  /** The fields that an update set. */
  readonly fields?: readonly Field[];
  /** The rows that an insert added, by field index. */
  readonly rows?: readonly Row[];
  /** False when the user asked for no synchronization. */
  readonly synchronized: boolean;
}

interface Staged {
  readonly values: Row;
  /** The fields that the statement set, which win over an unflushed change. */
  readonly set: Set<number>;
}

/** What writes did to loaded objects. It reaches them only when every shard has succeeded. */
export class Effects {
  readonly touches: Touch[] = [];
  /** Raw SQL has run, which may have changed anything. */
  unknown = false;
  /** Some object's primary key is among the staged changes. */
  changesKeys = false;
  readonly #staged = new SmallMap<ObjectState, Staged>();
  readonly #stale: [Mapper, string][] = [];
  #deleted: Set<ObjectState> | undefined;

  get deleted(): Set<ObjectState> {
    this.#deleted ??= new Set();
    return this.#deleted;
  }

  get isEmpty(): boolean {
    return this.touches.length === 0 && !this.unknown && this.#staged.size === 0 && !this.#deleted?.size;
  }

  /** A field's value in the database, after the writes so far. */
  valueOf(state: ObjectState, index: number): unknown {
    const staged = this.#staged.get(state)?.values[index];
    return staged === undefined ? state.stored(index) : staged;
  }

  keyOf(state: ObjectState): Row {
    return state.mapper.keyIndexes.map((index) => this.valueOf(state, index));
  }

  stage(state: ObjectState, field: Field, value: unknown, wasSet: boolean): void {
    const staged = getOrCreate(this.#staged, state, () => ({ values: [], set: new Set<number>() }));
    staged.values[field.index] = field.mutable ? copyValue(value) : value;
    if (wasSet) staged.set.add(field.index);
    this.changesKeys ||= Boolean(field.spec.primaryKey) && !isSameValue(value, state.stored(field.index));
  }

  markStale(mapper: Mapper, token: string): void {
    this.#stale.push([mapper, token]);
  }

  applyTo(unit: Unit): void {
    const { objects, journal } = unit;
    for (const state of this.deleted) if (unit.has(state)) unit.markDeleted(state);
    const updated = [...this.#staged].filter(([state]) => unit.has(state));
    // Keys may be swapped among the objects, so all leave the map before any comes back.
    const rekeyed = (this.changesKeys ? updated : []).filter(([state, { values }]) =>
      state.mapper.keyIndexes.some(
        (index) => values[index] !== undefined && !isSameValue(values[index], state.stored(index)),
      ),
    );
    for (const [state] of rekeyed) objects.remove(state);
    const moved: [ObjectState, ForeignKey][] = [];
    for (const [state, staged] of updated) {
      journal.record(state);
      for (const key of takeValues(state, staged)) moved.push([state, key]);
    }
    for (const [state] of rekeyed) objects.add(state);
    for (const [state, key] of moved) relink(state, key);
    dropFromRelationships(unit, this.deleted);
    for (const [mapper, token] of this.#stale) objects.markStale(mapper, token);
    if (this.unknown) objects.markAllStale();
  }
}

/** Gives the foreign keys whose columns came. */
function takeValues(state: ObjectState, { values, set }: Staged): ForeignKey[] {
  const { version, foreignKeys } = state.mapper;
  if (version && values[version.index] !== undefined) {
    state.detectMutations();
    // An unflushed change was made on the old version, so only this statement's own step counts. Any other must show at the flush.
    const hasOtherChanges = [...(state.original?.keys() ?? [])].some((index) => !set.has(index));
    const known = state.stored(version.index) as number | undefined;
    if (hasOtherChanges && known !== undefined)
      values[version.index] = Math.min(values[version.index] as number, known + (set.has(version.index) ? 1 : 0));
  }
  if (state.copies && set.size < Object.keys(values).length) state.detectMutations();
  values.forEach((value, index) => {
    state.load(index, value, set.has(index));
  });
  const keys = foreignKeys.filter((key) => key.fields.some(({ index }) => values[index] !== undefined));
  for (const key of keys) if (key.fields.some(({ index }) => set.has(index))) state.relinked?.delete(key);
  return keys;
}

/** Takes deleted objects out of the relationships that they do not point back at. */
export function dropFromRelationships(unit: Unit, deleted: ReadonlySet<ObjectState>): void {
  if (deleted.size === 0) return;
  const roots = new Set(Array.from(deleted, (state) => state.mapper.root));
  for (const relationship of unit.loadedRelationships) {
    const knowsItsHolders = relationship.foreignKey && relationship.kind !== 'belongsTo' && !relationship.viewOnly;
    if (knowsItsHolders || !roots.has(relationship.target.root)) continue;
    for (const owner of unit.objects.statesOf(relationship.owner)) {
      const slot = owner.slots?.get(relationship);
      for (const member of slot ? [...slot.members] : []) if (deleted.has(member)) slot?.delete(member);
    }
  }
}
