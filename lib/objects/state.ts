import { NotLoadedError } from '../errors.js';
import { acceptField, defaultOf } from '../mapping/fields.js';
import type { Mapper } from '../mapping/mapper.js';
import type { Field, ForeignKey, Relationship } from '../mapping/model.js';
import type { StatementOption } from '../query/options.js';
import { SmallMap } from '../small-collections.js';
import { copyValue, isSameValue } from '../values/copy.js';
import { type Key, keyOfValue, keyOfValues } from '../values/keys.js';
import type { Row } from '../values/types.js';
import type { Slot } from './slot.js';

/** Where an object stands toward a session and the database. */
export type Status = 'transient' | 'pending' | 'persistent' | 'deleted' | 'detached';

/** What an object needs from its session. */
export interface Tracker {
  /** Called before a user's change, so that a flush finds it and a rollback can undo it. */
  willChange(state: ObjectState): void;
  /** Called before the members of a loaded relationship change. */
  willChangeMembers(slot: Slot): void;
  /** The object has handed out a value that can change in place. */
  watch(state: ObjectState): void;
  /** Its values were read in an earlier transaction. */
  isStale(state: ObjectState): boolean;
  isPast(epoch: number): boolean;
  cascadeAdd(state: ObjectState): void;
  dropPending(state: ObjectState): void;
  /** The object in the session that a foreign key's current value points at. */
  findParent(child: ObjectState, key: ForeignKey): ObjectState | undefined;
}

/** Everything that is known about one object. The object itself is a view of this. */
export class ObjectState {
  readonly mapper: Mapper;
  object!: object;
  /** By field index. `undefined` is a value that is not set, or not loaded. */
  values: Row;
  status: Status;
  tracker: Tracker | undefined = undefined;
  /** The id of the shard that holds its row. */
  token: string | undefined = undefined;
  /** When the values were last known to agree with the database. */
  epoch = 0;
  /** When a `get` last found that no other shard holds its key. */
  soleAt = 0;
  /** It came from outside the session, and no query has met it since. */
  unverified = false;
  /** Its row has moved, and `token` could not be made to follow. */
  isAstray = false;
  /** What the database holds for each field that has been changed since. */
  original: SmallMap<number, unknown> | undefined = undefined;
  /** Copies of the mutable values that user code may be holding. */
  copies: SmallMap<number, unknown> | undefined = undefined;
  /** The fields of a new object that got their default by being read. */
  defaulted: Set<number> | undefined = undefined;
  /** The object that each foreign key points at, where that is known. */
  parents: SmallMap<ForeignKey, ObjectState | null> | undefined = undefined;
  /** The foreign keys whose parent was assigned since the last flush. */
  relinked: Set<ForeignKey> | undefined = undefined;
  slots: SmallMap<Relationship, Slot> | undefined = undefined;
  /** Its owner through each relationship that cares; null once that owner has let go. */
  owners: SmallMap<Relationship, ObjectState | null> | undefined = undefined;
  /** The options of the query that loaded it, as far as they go on to later loads. */
  loadOptions: readonly StatementOption[] | undefined = undefined;

  constructor(mapper: Mapper, values: Row, status: Status) {
    this.mapper = mapper;
    this.values = values;
    this.status = status;
  }

  /** It has no row yet. */
  get isNew(): boolean {
    return this.status === 'transient' || this.status === 'pending';
  }

  /** Its row has been deleted, in this transaction or in a committed one. */
  get isGone(): boolean {
    return this.status === 'deleted' || (this.status === 'detached' && this.token === undefined);
  }

  /** The primary key that its row has in the database. */
  get storedKey(): Row {
    return this.mapper.keyIndexes.map((index) => this.stored(index));
  }

  get key(): Key {
    const { keyIndexes } = this.mapper;
    return keyIndexes.length === 1 ? keyOfValue(this.stored(keyIndexes[0])) : keyOfValues(this.storedKey);
  }

  /** The value in the database, as far as this session knows. */
  stored(index: number): unknown {
    if (this.original?.has(index)) return this.original.get(index);
    return this.copies?.get(index) ?? this.values[index];
  }

  read(field: Field): unknown {
    const value = this.values[field.index];
    if (value === undefined) return this.#readMissing(field);
    if (field.mutable && value !== null && !this.isNew) this.guard(field.index);
    return value;
  }

  #readMissing(field: Field): unknown {
    if (!this.isNew) {
      const call = field.spec.deferred ? `await session.load(object, '${field.key}')` : 'await session.refresh(object)';
      throw new NotLoadedError(
        `${field.subject} is ${field.spec.deferred ? 'deferred' : 'expired'} and not loaded. Call ${call} first.`,
      );
    }
    const value = defaultOf(field);
    if (value === undefined || value === null) return value;
    this.defaulted ??= new Set();
    this.defaulted.add(field.index);
    this.values[field.index] = value;
    return value;
  }

  /** Keeps a copy of a mutable value, against which a flush can find changes made in place. `copy` is one that nobody else holds. */
  guard(index: number, copy?: unknown): void {
    if (this.original?.has(index)) return;
    this.copies ??= new SmallMap();
    if (!this.copies.has(index)) this.copies.set(index, copy ?? copyValue(this.values[index]));
    this.tracker?.watch(this);
  }

  /** A user's change. The value has been checked. */
  write(index: number, value: unknown): void {
    if (this.isNew) {
      this.defaulted?.delete(index);
      this.values[index] = value;
      return;
    }
    const stored = this.stored(index);
    if (isSameValue(stored, value) && !this.#mayDiffer(index)) {
      this.original?.delete(index);
      this.values[index] = value;
      this.copies?.delete(index);
      if (typeof value === 'object' && value !== null) this.guard(index);
      return;
    }
    this.#markChanged(index, stored);
    this.values[index] = value;
  }

  /** The row of a stale object may hold another value by now, so assigning the one that it shows can be a change. */
  #mayDiffer(index: number): boolean {
    const { fields, shardKey, discriminator, version } = this.mapper;
    const field = fields[index];
    const isFixed = field.spec.primaryKey || field === shardKey || field === discriminator || field === version;
    return !isFixed && this.tracker?.isStale(this) === true;
  }

  /** Whether the field holds another value than the database did when it was last read. */
  differs(index: number): boolean {
    return this.original?.has(index) === true && !isSameValue(this.original.get(index), this.values[index]);
  }

  #markChanged(index: number, stored: unknown): void {
    this.tracker?.willChange(this);
    this.original ??= new SmallMap();
    this.original.set(index, stored);
    this.copies?.delete(index);
  }

  /** Turns changes made inside JSON values, Dates and bytes into ordinary changes. */
  detectMutations(): void {
    this.copies?.forEach((copy, index) => {
      if (!isSameValue(copy, this.values[index])) this.#markChanged(index, copy);
    });
  }

  /** A value may have been changed in place since it was checked. */
  recheck(field: Field): unknown {
    const value = this.values[field.index];
    return field.mutable && value !== undefined && value !== null ? copyValue(acceptField(field, value)) : value;
  }

  /** Takes what the database holds. An unflushed change to the field stays, unless `overwrite` is set. */
  load(index: number, value: unknown, overwrite: boolean): void {
    if (!overwrite && this.original?.has(index) && !isSameValue(this.values[index], value)) {
      this.original.set(index, value);
      return;
    }
    const wasChanged = this.original?.delete(index);
    if (!isSameValue(this.values[index], value)) {
      this.values[index] = value;
      this.copies?.delete(index);
    } else if ((wasChanged || this.copies?.delete(index)) && typeof value === 'object' && value !== null) {
      // An equal value keeps its identity, so that whoever holds it can still change it.
      this.guard(index);
    }
  }

  get hasChanges(): boolean {
    return (this.original?.size ?? 0) > 0 || (this.relinked?.size ?? 0) > 0;
  }
}
