import { StaleDataError } from '../../errors.js';
import { acceptField } from '../../mapping/fields.js';
import type { Mapper } from '../../mapping/mapper.js';
import type { Field } from '../../mapping/model.js';
import type { ObjectState } from '../../objects/state.js';
import { groupBy } from '../../support.js';
import { copyValue } from '../../values/copy.js';
import { keyOfValues } from '../../values/keys.js';
import type { Row } from '../../values/types.js';
import type { Backend, LinksFor, ShardLink } from '../backend.js';
import { readByKeys } from '../read-back.js';
import { insertCopies } from '../row-inserts.js';
import { deleteRows, updateRows } from '../row-writes.js';
import { assignedParents, lostParent } from './new-values.js';
import type { Step } from './ordering.js';

/** What a flush writes for one object. The object takes it over only when the whole flush has succeeded. */
export interface Draft {
  readonly state: ObjectState;
  /** By field index. For an update, only the fields that are written or read back. */
  readonly row: Row;
  /** The object's values when the row was taken, so that a change made during the flush is not lost. */
  readonly seen: Row;
}

function staleRows(mapper: Mapper, link: ShardLink, missing: number): StaleDataError {
  const what = mapper.version ? 'changed or deleted' : 'deleted';
  return new StaleDataError(
    `${missing} row(s) of ${mapper.name} were ${what} by someone else since they were loaded. Roll back, load them again, and repeat the change.`,
    { shard: link.id },
  );
}

/** Sends the batches of one flush. */
export class Writer {
  readonly drafts = new Map<ObjectState, Draft>();
  readonly #backend: Backend;
  readonly #linksFor: LinksFor;
  /** New objects that take over the row of a deleted one with the same key. */
  readonly #replaced: ReadonlyMap<ObjectState, ObjectState>;

  constructor(backend: Backend, linksFor: LinksFor, replaced: ReadonlyMap<ObjectState, ObjectState>) {
    this.#backend = backend;
    this.#linksFor = linksFor;
    this.#replaced = replaced;
  }

  /** Takes the object's values, checked, before anything is sent. */
  capture(state: ObjectState): void {
    const { mapper } = state;
    const row = mapper.emptyRow();
    const isWhole = state.isNew;
    for (const field of mapper.fields)
      if (isWhole || state.original?.has(field.index)) row[field.index] = state.recheck(field);
    this.drafts.set(state, { state, row, seen: row.slice() });
  }

  #draft(state: ObjectState): Row {
    return (this.drafts.get(state) as Draft).row;
  }

  /** Keys that the database made are known only now. */
  #takeLateKeys(state: ObjectState): void {
    const row = this.#draft(state);
    for (const [key, parent] of assignedParents(state)) {
      const source = parent.isNew && this.drafts.get(parent)?.row;
      if (!source) continue;
      key.fields.forEach((field, i) => {
        if (parent.values[key.targets[i].index] === undefined)
          row[field.index] = copyValue(source[key.targets[i].index]);
      });
    }
  }

  /** One batch on one shard, or on every copy of a replicated entity. */
  async write(steps: readonly Step[]): Promise<void> {
    const [{ kind, state }] = steps;
    const links = this.#linksFor(state);
    if (kind !== 'clear' && kind !== 'delete')
      for (const step of steps) if (step.state.parents) this.#takeLateKeys(step.state);
    if (kind === 'insert') return this.#insert(links, state.mapper, steps);
    if (kind === 'delete') return this.#delete(links, state.mapper, steps);
    const fieldsOf = (step: Step) => (kind === 'update' ? this.#prepareUpdate(step.state) : step.fields);
    const planned = steps.map((step) => ({ step, fields: fieldsOf(step) })).filter(({ fields }) => fields.length > 0);
    for (const group of groupBy(planned, ({ fields }) =>
      fields.length === 1 ? fields[0] : fields.map(({ index }) => index).join(),
    ).values()) {
      await this.#update(
        links,
        state.mapper,
        group[0].fields,
        group.map(({ step }) => step),
      );
    }
  }

  async #insert(links: readonly ShardLink[], mapper: Mapper, steps: readonly Step[]): Promise<void> {
    const rows = steps.map(({ state, fields }) => {
      const row = this.#draft(state);
      const unset = mapper.primaryKey.find(({ index, column }) => row[index] === undefined && !column.serial);
      if (unset) throw lostParent({ fields: [unset] });
      return fields.length === 0
        ? row
        : row.map((value, index) => (fields.some((field) => field.index === index) ? null : value));
    });
    await insertCopies(links, mapper, rows, { wants: 'everything' });
    steps.forEach(({ state, fields }, i) => {
      if (fields.length === 0) return;
      const draft = this.#draft(state);
      for (const field of mapper.fields) if (!fields.includes(field)) draft[field.index] = rows[i][field.index];
    });
  }

  /** Adds the automatic values to a draft, and gives the fields to write. */
  #prepareUpdate(state: ObjectState): Field[] {
    const { mapper } = state;
    const row = this.#draft(state);
    const former = this.#replaced.get(state);
    if (former)
      return mapper.fields.filter(
        ({ index, spec }) =>
          !spec.computed &&
          (!spec.primaryKey || mapper.fields.length === mapper.primaryKey.length) &&
          row[index] !== undefined,
      );
    if (row.every((value) => value === undefined)) return [];
    for (const field of mapper.fields) {
      if (row[field.index] !== undefined) continue;
      if (field.spec.onUpdate) row[field.index] = acceptField(field, field.spec.onUpdate());
      else if (field.spec.version) row[field.index] = (state.stored(field.index) as number) + 1;
    }
    return mapper.fields.filter(({ index }) => row[index] !== undefined);
  }

  #matchOf(state: ObjectState, checksVersion: boolean): Row {
    const holder = this.#replaced.get(state) ?? state;
    const { version } = state.mapper;
    return version && checksVersion ? [...holder.storedKey, holder.stored(version.index)] : holder.storedKey;
  }

  #newKey(state: ObjectState): Row {
    const row = this.#draft(state);
    return state.mapper.keyIndexes.map((index) => row[index] ?? state.stored(index));
  }

  async #update(
    links: readonly ShardLink[],
    mapper: Mapper,
    fields: readonly Field[],
    steps: readonly Step[],
  ): Promise<void> {
    const [{ kind }] = steps;
    const isOwn = kind === 'update';
    const rows = steps.map(({ state, fields: special }) => ({
      match: kind === 'patch' ? this.#newKey(state) : this.#matchOf(state, isOwn),
      values: fields.map((field) =>
        kind === 'clear' || (isOwn && special.includes(field)) ? null : this.#draft(state)[field.index],
      ),
    }));
    for (const link of links) {
      const matched = await updateRows(link, mapper, fields, rows, {
        version: isOwn ? mapper.version : undefined,
        tenant: this.#backend.tenant,
      });
      if (matched < rows.length) throw staleRows(mapper, link, rows.length - matched);
    }
    const computed = mapper.fields.filter((field) => field.spec.computed);
    if (computed.length === 0 || kind === 'clear') return;
    const keys = steps.map(({ state }) => this.#newKey(state));
    const found = await readByKeys(links[0], mapper, computed, keys);
    steps.forEach(({ state }, i) => {
      const values = found.get(keyOfValues(keys[i]));
      for (const [k, { index }] of computed.entries()) this.#draft(state)[index] = values?.[k];
    });
  }

  /** A row that is already gone is no failure, unless a version says that someone else came first. */
  async #delete(links: readonly ShardLink[], mapper: Mapper, steps: readonly Step[]): Promise<void> {
    const { version } = mapper;
    for (const link of links) {
      const deleted = await deleteRows(
        link,
        mapper,
        steps.map(({ state }) => this.#matchOf(state, true)),
        { version, tenant: this.#backend.tenant },
      );
      if (!version || deleted === steps.length) continue;
      // ON DELETE of an earlier step may have taken some, so only a row that is still there is a conflict for certain.
      const mayCascade = mapper.foreignKeys.some((key) => key.onDelete === 'cascade');
      const left = mayCascade
        ? (
            await readByKeys(
              link,
              mapper,
              [],
              steps.map(({ state }) => state.storedKey),
            )
          ).size
        : steps.length - deleted;
      if (left > 0) throw staleRows(mapper, link, left);
    }
  }
}
