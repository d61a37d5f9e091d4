import type { Relationship } from '../../mapping/model.js';
import { link, pointsAt } from '../../objects/links.js';
import { claim, isOrphan, release } from '../../objects/ownership.js';
import { findState } from '../../objects/registry.js';
import type { ObjectState } from '../../objects/state.js';
import { getOrCreate, groupBy } from '../../support.js';
import { keyOfValues } from '../../values/keys.js';
import { isRepointed } from '../loading/members.js';
import { onShardOf, type Querier, selectByKeys } from '../loading/queries.js';
import { fetchMembers } from '../loading/relationships.js';
import type { Unit } from '../unit.js';

/** For each relationship that passes the test, the states that have it. */
export function byRelationship(
  states: Iterable<ObjectState>,
  test: (relationship: Relationship, state: ObjectState) => boolean,
): Map<Relationship, ObjectState[]> {
  const groups = new Map<Relationship, ObjectState[]>();
  let mapper: ObjectState['mapper'] | undefined;
  let writable: Relationship[] = [];
  for (const state of states) {
    if (state.mapper !== mapper) {
      mapper = state.mapper;
      writable = [...mapper.relationships.values()].filter(({ viewOnly }) => !viewOnly);
    }
    for (const relationship of writable)
      if (test(relationship, state)) getOrCreate(groups, relationship, () => []).push(state);
  }
  return groups;
}

/** A `hasOne` that was set without being loaded still has to let go of the row that it had. */
async function unlinkDisplaced(querier: Querier, signal: AbortSignal | undefined): Promise<void> {
  for (const [relationship, owners] of byRelationship(
    querier.unit.dirty,
    (candidate, state) => state.slots?.get(candidate)?.displaces === true,
  )) {
    const key = relationship.foreignKey;
    for (const [, former] of await fetchMembers(querier, owners, relationship, { purpose: 'cascade', signal })) {
      for (const child of former) if (key && !isRepointed(child, key)) link(child, key, null, relationship);
    }
  }
}

const ownsItsTarget = ({ kind, cascade }: Relationship): boolean =>
  kind === 'belongsTo' && cascade.has('delete-orphan');

/** A many-to-one with delete-orphan may have been pointed away from a row that was never loaded. */
async function releaseFormerParents(querier: Querier, signal: AbortSignal | undefined): Promise<void> {
  const wasRepointed = (relationship: Relationship, state: ObjectState) => {
    const key = ownsItsTarget(relationship) ? relationship.foreignKey : undefined;
    return (
      key !== undefined && isRepointed(state, key) && key.fields.every(({ index }) => state.stored(index) !== null)
    );
  };
  for (const [relationship, children] of byRelationship(querier.unit.dirty, wasRepointed)) {
    const key = relationship.foreignKey;
    if (!key) continue;
    const formerKey = (child: ObjectState) => key.fields.map(({ index }) => child.stored(index));
    for (const group of groupBy(children, (child) => (key.sameShard ? child.token : undefined)).values()) {
      const statement = selectByKeys(relationship.target, key.targets, group.map(formerKey));
      const found = await querier.query(statement, {
        purpose: 'cascade',
        signal,
        loadedFrom: group[0],
        options: key.sameShard ? onShardOf(group[0]) : {},
      });
      const parents = new Map(
        found
          .flatMap((object) => findState(object) ?? [])
          .map((state) => [keyOfValues(key.targets.map(({ index }) => state.stored(index))), state]),
      );
      for (const child of group) {
        const former = parents.get(keyOfValues(formerKey(child)));
        const isKept =
          former && (child.relinked?.has(key) ? child.parents?.get(key) === former : pointsAt(child, key, former));
        if (former && !isKept) release(child, relationship, former);
      }
    }
  }
}

/** A target that one owner has let go of is no orphan if another now points at it, if only by its key. */
function claimByKeys(unit: Unit): void {
  const staying = [...unit.dirty, ...unit.pending].filter((state) => !unit.marked.has(state));
  for (const [relationship, owners] of byRelationship(staying, ownsItsTarget)) {
    const key = relationship.foreignKey;
    for (const owner of owners) {
      if (!key || (owner.relinked?.has(key) && !owner.parents?.get(key))) continue;
      const values = key.fields.map(({ index }) => owner.values[index]);
      for (const target of unit.objects.findParents(key, values, owner.isNew ? undefined : owner.token))
        if (target.owners?.get(relationship) === null) claim(owner, relationship, target);
    }
  }
}

/** A foreign key that was expired when it was set to NULL has been read by now. */
function releaseUnlinked(unit: Unit): void {
  for (const child of unit.dirty) {
    for (const { fields, toChildren } of child.original ? child.mapper.foreignKeys : []) {
      if (
        fields.some(({ index }) => child.stored(index) === null) ||
        fields.every(({ index }) => child.values[index] !== null)
      )
        continue;
      for (const relationship of toChildren)
        if (child.mapper.isA(relationship.target)) release(undefined, relationship, child);
    }
  }
}

/** The objects that have lost their owner, with what only the database could tell taken into account. */
export async function findOrphans(querier: Querier, signal: AbortSignal | undefined): Promise<ObjectState[]> {
  const { unit } = querier;
  await unlinkDisplaced(querier, signal);
  await releaseFormerParents(querier, signal);
  releaseUnlinked(unit);
  claimByKeys(unit);
  return [...unit.dirty].filter((state) => state.owners && isOrphan(state));
}
