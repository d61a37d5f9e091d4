import { MappingError } from '../../errors.js';
import type { Field } from '../../mapping/model.js';
import { objectFactory } from '../../objects/instances.js';
import { relink } from '../../objects/links.js';
import { ObjectState } from '../../objects/state.js';
import type { EntityLayout, JoinedLoad, Variant } from '../../query/shape.js';
import { LazySet, SmallMap } from '../../small-collections.js';
import { getOrCreate } from '../../support.js';
import { copyValue, isSameValue } from '../../values/copy.js';
import { keyAt, keyOfValue, keyOfValues } from '../../values/keys.js';
import type { Row } from '../../values/types.js';
import type { IdentityTable } from '../identity-map.js';
import { type ResultParts, variantOf } from '../result.js';
import type { Unit } from '../unit.js';
import { isLoaded, takeMembers } from './members.js';

type Reader = (row: Row) => ObjectState | null;

export interface HydrationMode {
  /** The objects are streamed, so the session does not keep them alive. */
  readonly loose?: boolean;
  /** The rows replace what the objects hold, even if those are not stale. */
  readonly refresh?: boolean;
  /** The session has written since the rows were read, so they may be older than its objects. */
  readonly outdated?: boolean;
}

export interface Hydrated {
  readonly values: unknown[];
  readonly rows: readonly Row[];
  readonly created: readonly ObjectState[];
}

/** Turns one batch of rows into the session's objects. */
export class Hydration {
  readonly created: ObjectState[] = [];
  /** The objects that each layout with later loads has met. */
  readonly met = new SmallMap<EntityLayout, Set<ObjectState>>();
  /** Refreshed objects that hold deferred columns, which the rows did not bring. */
  readonly outdated = new SmallMap<ObjectState, Field[]>();
  readonly #unit: Unit;
  readonly #parts: ResultParts;
  readonly #mode: HydrationMode;
  readonly #joined = new SmallMap<JoinedLoad, Map<ObjectState, Set<ObjectState>>>();
  readonly #refreshed = new LazySet<ObjectState>();

  constructor(unit: Unit, parts: ResultParts, mode: HydrationMode) {
    this.#unit = unit;
    this.#parts = parts;
    this.#mode = mode;
  }

  /** Gives what the user selected for each row, and the rows that are kept. */
  read(given: readonly Row[]): Hydrated {
    const { shape, frozen } = this.#parts;
    let rows = frozen ? given.map((row) => row.map(copyValue)) : given;
    const readers = shape.items.map((item): ((row: Row) => unknown) => {
      if (typeof item === 'number') return (row) => row[item];
      const read = this.#reader(item);
      return (row) => read(row)?.object ?? null;
    });
    const { keys } = shape;
    const readRecord = (row: Row) => {
      const record: Record<string, unknown> = {};
      for (let i = 0; keys && i < keys.length; i++) {
        const key = keys[i];
        if (key === '__proto__')
          Object.defineProperty(record, key, {
            value: readers[i](row),
            enumerable: true,
            writable: true,
            configurable: true,
          });
        else record[key] = readers[i](row);
      }
      return record;
    };
    if (shape.repeatsRows) rows = this.#withinSlice(rows);
    let values = rows.map(keys ? readRecord : readers[0]);
    if (shape.repeatsRows) {
      const seen = new Set<string>();
      const isFirst = rows.map((row) => seen.size < seen.add(this.#rowKey(row)).size);
      values = values.filter((_, i) => isFirst[i]);
      rows = rows.filter((_, i) => isFirst[i]);
    }
    this.#fillJoined();
    return { values, rows, created: this.created };
  }

  #rowKey(row: Row): string {
    const { items, cursor } = this.#parts.shape;
    const positions = [
      ...items.flatMap((item) => (typeof item === 'number' ? item : [...item.key, item.token])),
      ...(cursor?.positions ?? []),
    ];
    return JSON.stringify(
      positions.map((position) => (row[position] === null ? null : String(keyOfValue(row[position])))),
    );
  }

  /** The rows of the parents that a limit keeps. */
  #withinSlice(rows: readonly Row[]): readonly Row[] {
    const { slice } = this.#parts.shape;
    if (!slice) return rows;
    const ranks = new Map<string, number>();
    return rows.filter((row) => {
      const rank = getOrCreate(ranks, this.#rowKey(row), () => ranks.size) - slice.offset;
      return rank >= 0 && rank < (slice.limit ?? Infinity);
    });
  }

  #reader(layout: EntityLayout): Reader {
    const own = this.#objectReader(layout);
    if (layout.joined.length === 0 && layout.later.length === 0) return own;
    const met = getOrCreate(this.met, layout, () => new Set());
    const joins = layout.joined.map((load) => ({
      load,
      read: this.#reader(load.layout),
      owners: getOrCreate(this.#joined, load, () => new Map()),
    }));
    return (row) => {
      const state = own(row);
      if (!state) return null;
      met.add(state);
      for (const { load, read, owners } of joins) {
        if (!state.mapper.isA(load.relationship.owner)) continue;
        const members = getOrCreate(owners, state, () => new Set());
        const member = read(row);
        if (member) members.add(member);
      }
      return state;
    };
  }

  #objectReader(layout: EntityLayout): Reader {
    const unit = this.#unit;
    const { objects, backend } = unit;
    const { lasting, homeToken, deleted, isBare, shape } = this.#parts;
    const fixedToken = layout.token < 0 ? homeToken : isBare ? this.#parts.token : undefined;
    // Such a row is what the object would hold, and nothing else will read it.
    const takesRows = isBare && shape.items.length === 1 && layout.joined.length === 0 && isInFieldOrder(layout);
    const { loose } = this.#mode;
    const isUnplaced = this.#parts.placement.version < backend.placement;
    const isDoubtful = !loose && unit.journal.wasBulkWritten(layout.mapper);
    const factories = layout.variants.map(({ mapper }) => objectFactory(mapper, backend.catalog.typeOf(mapper)));
    const gone =
      deleted &&
      new Map(
        [...deleted]
          .filter((state) => state.mapper.root === layout.mapper.root)
          .map((state) => [keyOfValues([state.token, state.key]), state]),
      );
    let token: unknown;
    let table: IdentityTable;
    return (row) => {
      if (row[layout.key[0]] === null) return null;
      const rowToken = fixedToken ?? row[layout.token];
      if (rowToken !== token) [token, table] = [rowToken, objects.table(layout.mapper, rowToken as string)];
      const variant = variantOf(layout, row) ?? unknownClass(layout);
      const key = keyAt(row, layout.key);
      const departed = gone?.get(keyOfValues([rowToken, key]));
      if (departed) return departed;
      const known = table.get(key);
      if (known?.mapper === variant.mapper) {
        if (!loose) table.keep(key, known);
        this.#update(known, variant, row, table);
        return known;
      }
      // The row was deleted, and added again as another class.
      if (known) unit.markDeleted(known);
      const { positions } = variant;
      const values = takesRows && row.length === positions.length ? row : pick(row, positions);
      const state = new ObjectState(variant.mapper, values, 'persistent');
      state.token = rowToken as string;
      state.epoch = this.#mode.outdated ? 0 : objects.now;
      state.loadOptions = lasting;
      factories[factories.length === 1 ? 0 : layout.variants.indexOf(variant)](state);
      state.tracker = unit;
      if (loose) table.setLoosely(key, state);
      else table.set(key, state);
      if (isDoubtful && !deleted) unit.journal.top.doubtfulStates.add(state);
      if (isUnplaced) objects.unplaced.push(state);
      this.created.push(state);
      return state;
    };
  }

  #update(state: ObjectState, { mapper, positions }: Variant, row: Row, table: IdentityTable): void {
    const { objects, journal } = this.#unit;
    const { lasting, refreshes, frozen } = this.#parts;
    // Later loads follow the query that last returned the object.
    if (lasting || !this.#mode.refresh) state.loadOptions = lasting;
    state.unverified = false;
    const isForced = (this.#mode.refresh || refreshes) && this.#refreshed.size < this.#refreshed.add(state).size;
    const isOld = !this.#mode.outdated && (isForced || objects.isStale(state, table));
    if (!isOld && !state.values.includes(undefined) && !state.original) return;
    if (isOld) state.detectMutations();
    let changed = false;
    for (const field of mapper.fields) {
      const { index } = field;
      const stored = state.stored(index);
      const value = positions[index] < 0 ? undefined : row[positions[index]];
      if (value === undefined) {
        if (isOld && stored !== undefined) getOrCreate(this.outdated, state, () => []).push(field);
        continue;
      }
      // The value that a stale object was assigned turns out to be no change.
      if (isOld && state.original?.has(index) && isSameValue(state.values[index], value))
        state.load(index, value, false);
      if (stored !== undefined && (!isOld || isSameValue(stored, value))) continue;
      // Unflushed changes were made on the old version, and the flush must notice that it has moved on.
      if (field === mapper.version && stored !== undefined && state.hasChanges) continue;
      if (journal.wrote) journal.record(state);
      state.load(index, frozen ? copyValue(value) : value, false);
      changed = true;
    }
    if (isOld) state.epoch = objects.now;
    if (changed)
      for (const key of mapper.foreignKeys)
        if (!key.fields.some(({ index }) => state.original?.has(index))) relink(state, key);
  }

  #fillJoined(): void {
    for (const [{ relationship, partial }, owners] of this.#joined) {
      for (const [owner, members] of owners) {
        const isAsGood = !partial && relationship.many && isLoaded(this.#unit, owner, relationship, true);
        if (!isAsGood) takeMembers(this.#unit, owner, relationship, [...members], partial);
      }
    }
  }
}

const isInFieldOrder = ({ variants }: EntityLayout): boolean =>
  variants.length === 1 && variants[0].positions.every((position, i) => position === i);

function pick(row: Row, positions: readonly number[]): Row {
  const values = new Array(positions.length);
  for (let i = 0; i < positions.length; i++) values[i] = positions[i] < 0 ? undefined : row[positions[i]];
  return values;
}

function unknownClass({ mapper }: EntityLayout): never {
  throw new MappingError(
    `A row's ${mapper.discriminator?.subject} is the identity of no class that can be a ${mapper.name} here. Add its subentity to the cluster's entities.`,
  );
}
