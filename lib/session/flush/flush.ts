import type { Field, Relationship } from '../../mapping/model.js';
import type { ObjectState } from '../../objects/state.js';
import { groupBy, unique } from '../../support.js';
import type { LinksFor } from '../backend.js';
import { Effects, type Touch } from '../effects.js';
import { ensureColumns, inParallel, reloadColumns } from '../loading/columns.js';
import { followWrites } from '../loading/following.js';
import type { Querier } from '../loading/queries.js';
import { actingKeys, followOnDelete } from '../on-delete.js';
import { type AssociationRemoval, associationsToDelete, associationsToInsert } from './association-rows.js';
import { settleDeletes } from './cascades.js';
import { addDependencies } from './dependencies.js';
import { checkIdentities } from './identities.js';
import { assignedParents, checkParentsSaved, clearLostParents, fillDefaults, takeParentKeys } from './new-values.js';
import { newStep, type Step, schedule } from './ordering.js';
import { relinkWritten, settleInserted, settleRelationships, settleUpdated, takeRelationships } from './settle.js';
import { Writer } from './writer.js';

/** The stored values without which a row cannot be checked or ordered. They may have been expired. */
function baselineOf({ mapper, original }: ObjectState, isDeleted: boolean): Field[] {
  const fields = mapper.version ? [mapper.version] : [];
  for (const key of mapper.foreignKeys)
    for (const field of key.fields) if (isDeleted || original?.has(field.index)) fields.push(field);
  if (mapper.shardKey && (isDeleted || original?.has(mapper.shardKey.index))) fields.push(mapper.shardKey);
  return fields;
}

/** A stale object was given nothing but values that it showed already. Only its row can say whether they are changes. */
const mayBeUnchanged = (state: ObjectState): boolean =>
  Boolean(state.original?.size) && !state.mapper.fields.some(({ index }) => state.differs(index));

/** Writes the session's changes. Whatever can be refused is refused before the first write. */
export class Flush {
  readonly #querier: Querier;
  readonly #signal: AbortSignal | undefined;
  readonly #effects = new Effects();

  constructor(querier: Querier, signal: AbortSignal | undefined) {
    this.#querier = querier;
    this.#signal = signal;
  }

  async run(): Promise<void> {
    const querier = this.#querier;
    const signal = this.#signal;
    const { unit } = querier;
    const { backend, journal } = unit;
    await backend.followMoves(signal);
    const reassigned = [...unit.dirty].filter((state) => mayBeUnchanged(state) && !unit.marked.has(state));
    if (reassigned.length > 0) await reloadColumns(querier, reassigned, [], { signal });
    await ensureColumns(
      querier,
      [...unit.dirty].filter((state) => state.hasChanges),
      (state) => baselineOf(state, false),
      { signal },
    );
    const doomed = await settleDeletes(querier, signal);
    await ensureColumns(querier, [...doomed], (state) => baselineOf(state, true), { signal });
    const associations = await associationsToInsert(querier, doomed, signal);

    const automatic = new Set(associations);
    const inserts = [...unit.pending].concat(associations);
    const touched = [...unit.dirty].filter((state) => !doomed.has(state));
    const updates = touched.filter((state) => state.hasChanges);
    const deletes = [...doomed].filter((state) => unit.has(state));

    const written = inserts.concat(updates);
    const involved = inserts.concat(touched);
    const taken = involved.map(takeRelationships);
    for (const state of unit.pending) journal.recordGiven(state);
    for (const state of written) checkParentsSaved(state);
    takeParentKeys(written);
    for (const state of inserts) fillDefaults(state);
    for (const state of updates) clearLostParents(state);

    const linksFor = await backend.place({ inserts, updates, deletes }, signal);
    const removals = associationsToDelete(unit, doomed);
    const replaced = await checkIdentities(querier, inserts, doomed, signal);
    const writer = new Writer(backend, linksFor, replaced);
    for (const state of written) writer.capture(state);
    const superseded = new Set(replaced.values());
    const removed = deletes.filter((state) => !superseded.has(state));
    const needsWrite = (state: ObjectState) =>
      state.original?.size || assignedParents(state).some(([, parent]) => parent.isNew);
    const steps = [
      ...inserts.map((state) => newStep(replaced.has(state) ? 'update' : 'insert', state)),
      ...updates.filter(needsWrite).map((state) => newStep('update', state)),
      ...removed.map((state) => newStep('delete', state)),
    ];
    addDependencies(steps);
    const batches = schedule(steps, backend.catalog);

    const writesBefore = backend.writeCount;
    try {
      await this.#removeAssociations(removals);
      for (const batch of batches)
        await inParallel(querier, groupBy(batch, (step) => step.state.token).values(), (some) => writer.write(some));
    } catch (error) {
      if (backend.writeCount > writesBefore) backend.fail(error);
      throw error;
    } finally {
      journal.top.wrote ||= backend.writeCount > writesBefore;
    }

    for (const state of touched) unit.dirty.delete(state);
    for (const state of deletes) this.#effects.deleted.add(state);
    this.#effects.applyTo(unit);
    const drafts = [...writer.drafts.values()].filter(({ state }) => unit.has(state) || automatic.has(state));
    settleUpdated(
      unit,
      drafts.filter(({ state }) => !state.isNew),
    );
    for (const draft of drafts) if (draft.state.isNew) settleInserted(unit, draft);
    for (let i = 0; i < involved.length; i++) settleRelationships(unit, involved[i], taken[i]);
    for (const draft of drafts) relinkWritten(draft);
    for (const state of associations) {
      // Nothing shows an association's own object, unless a relationship leads to its entity.
      if (state.mapper.foreignKeys.some((key) => key.toChildren.length > 0))
        journal.top.states.set(state, { wasNew: true, values: undefined });
      else unit.release(state);
    }
    await this.#follow(
      removed,
      linksFor,
      steps.filter(({ state }) => !automatic.has(state)),
      writer,
    );
  }

  async #removeAssociations(removals: readonly AssociationRemoval[]): Promise<void> {
    const { backend } = this.#querier.unit;
    for (const { statement, options } of removals) {
      await backend.execute({
        statement,
        options: { ...options, synchronize: 'auto' },
        purpose: 'cascade',
        mayWrite: true,
        signal: this.#signal,
        effects: this.#effects,
      });
    }
  }

  /** Brings the objects that the database changed by itself, and the relationships that cannot follow in memory, up to date. */
  async #follow(
    removed: readonly ObjectState[],
    linksFor: LinksFor,
    written: readonly Step[],
    writer: Writer,
  ): Promise<void> {
    const querier = this.#querier;
    const { unit } = querier;
    const { backend, objects, journal } = unit;
    const effects = new Effects();
    for (const [mapper, states] of groupBy(removed, (state) => state.mapper)) {
      if (actingKeys(backend, mapper).length === 0) continue;
      for (const group of groupBy(states, (state) => state.token).values()) {
        for (const link of linksFor(group[0]))
          await followOnDelete({ backend, objects, link, effects }, mapper, group, 'all');
      }
    }
    effects.applyTo(unit);
    for (const key of removed.length > 0 ? backend.catalog.mappers.flatMap((mapper) => mapper.foreignKeys) : []) {
      if (key.onDelete === 'set null') journal.top.bulkWritten.add(key.child.root);
    }
    if (unit.loadedRelationships.size === 0) return;
    const touches = [...groupBy(written, ({ state }) => state.mapper)].flatMap(([mapper, all]) =>
      Array.from(
        groupBy(all, ({ kind }) => kind),
        ([kind, same]): Touch => {
          const fields =
            kind === 'update'
              ? unique(
                  same.flatMap(({ state }) =>
                    mapper.fields.filter(({ index }) => writer.drafts.get(state)?.row[index] !== undefined),
                  ),
                )
              : [];
          return { mapper, kind: kind as Touch['kind'], fields, synchronized: true };
        },
      ),
    );
    // Plain foreign keys have been followed in memory. An association entity's own objects change many-to-many collections.
    const through = new Set(touches.map(({ mapper }) => mapper));
    const skips = (relationship: Relationship) =>
      relationship.plain && !relationship.viewOnly && !relationship.association;
    await followWrites(
      querier,
      touches,
      (relationship) =>
        skips(relationship)
          ? 'skip'
          : relationship.association && through.has(relationship.association.mapper)
            ? 'reload'
            : 'mark',
      this.#signal,
    );
  }
}
