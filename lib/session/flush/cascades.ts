import type { Relationship } from '../../mapping/model.js';
import { dissociate } from '../../objects/associations.js';
import { link, pointsAt } from '../../objects/links.js';
import { isOrphan, release } from '../../objects/ownership.js';
import { findState } from '../../objects/registry.js';
import { knownMembers } from '../../objects/slot.js';
import type { ObjectState } from '../../objects/state.js';
import { getOrCreate, groupBy } from '../../support.js';
import { keyOfValues } from '../../values/keys.js';
import { isRepointed } from '../loading/members.js';
import { onShardOf, type Querier, selectByKeys } from '../loading/queries.js';
import { fetchMembers, loadRelationship } from '../loading/relationships.js';
import type { Unit } from '../unit.js';

/** For each relationship that passes the test, the states that have it. */
function byRelationship(
  states: Iterable<ObjectState>,
  test: (relationship: Relationship, state: ObjectState) => boolean,
): Map<Relationship, ObjectState[]> {
  const groups = new Map<Relationship, ObjectState[]>();
  for (const state of states) {
    for (const relationship of state.mapper.relationships.values()) {
      if (!relationship.viewOnly && test(relationship, state)) getOrCreate(groups, relationship, () => []).push(state);
    }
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

/** A many-to-one with delete-orphan may have been pointed away from a row that was never loaded. */
async function releaseFormerParents(querier: Querier, signal: AbortSignal | undefined): Promise<void> {
  const wasRepointed = ({ kind, cascade, foreignKey }: Relationship, state: ObjectState) =>
    kind === 'belongsTo' &&
    cascade.has('delete-orphan') &&
    foreignKey !== undefined &&
    isRepointed(state, foreignKey) &&
    foreignKey.fields.every(({ index }) => state.stored(index) !== null);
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

/** Takes objects that will never have a row out of their parents' collections. */
function leaveLivingParents(unit: Unit, dropped: ReadonlySet<ObjectState>): void {
  for (const state of dropped) {
    for (const [key, parent] of state.parents ?? [])
      if (parent && unit.has(parent))
        for (const relationship of key.toChildren) parent.slots?.get(relationship)?.delete(state);
  }
}

/** An association that is not written yet ends with the object at either end. */
function cancelAssociations(unit: Unit, leaving: ReadonlySet<ObjectState>): void {
  if (leaving.size === 0) return;
  for (const owner of [...unit.pending, ...unit.dirty]) {
    for (const { relationship, members, added } of owner.slots?.values() ?? []) {
      if (!relationship.association || relationship.viewOnly || leaving.has(owner)) continue;
      for (const member of [...((owner.isNew ? members : added) ?? [])])
        if (leaving.has(member)) dissociate(owner, relationship, member);
    }
  }
}

/**
 * Works out which objects this flush deletes: those marked, the orphans, and all that their cascades reach, with one
 * query for each relationship, level and shard. Children that outlive a parent are unlinked.
 */
export async function settleDeletes(querier: Querier, signal: AbortSignal | undefined): Promise<Set<ObjectState>> {
  const { unit } = querier;
  await unlinkDisplaced(querier, signal);
  await releaseFormerParents(querier, signal);
  const doomed = new Set([...unit.marked, ...[...unit.dirty].filter((state) => state.owners && isOrphan(state))]);
  const bereaved: [ObjectState, Relationship][] = [];
  const acts = ({ kind, cascade, passiveDeletes }: Relationship) =>
    passiveDeletes !== 'all' && (cascade.has('delete') || kind === 'hasMany' || kind === 'hasOne');
  const dropped = new Set<ObjectState>();
  const takeDropped = () => {
    const taken = [...unit.dropped].filter((state) => state.status === 'transient');
    unit.dropped.clear();
    for (const state of taken) dropped.add(state);
    return taken;
  };
  for (let level = [...doomed, ...takeDropped()]; level.length > 0; ) {
    const next: ObjectState[] = [];
    for (const [relationship, owners] of byRelationship(level, acts)) {
      if (!relationship.passiveDeletes)
        await loadRelationship(
          querier,
          owners.filter((owner) => !owner.isNew),
          relationship,
          { purpose: 'cascade', signal, force: querier.hasHooks },
        );
      for (const member of owners.flatMap((owner) => [...knownMembers(owner, relationship)])) {
        if (!unit.has(member) || doomed.has(member)) continue;
        if (!relationship.cascade.has('delete')) bereaved.push([member, relationship]);
        else if (member.isNew) unit.discard(member);
        else {
          next.push(member);
          doomed.add(member);
        }
      }
    }
    level = [...next, ...takeDropped()];
  }
  leaveLivingParents(unit, dropped);
  cancelAssociations(unit, new Set([...doomed, ...dropped]));
  for (const [child, relationship] of bereaved) {
    if (relationship.foreignKey && !doomed.has(child) && unit.has(child))
      link(child, relationship.foreignKey, null, relationship);
  }
  return doomed;
}
