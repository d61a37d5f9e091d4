import type { Relationship } from '../../mapping/model.js';
import { dissociate } from '../../objects/associations.js';
import { link } from '../../objects/links.js';
import { knownMembers } from '../../objects/slot.js';
import type { ObjectState } from '../../objects/state.js';
import type { Querier } from '../loading/queries.js';
import { loadRelationship } from '../loading/relationships.js';
import type { Unit } from '../unit.js';
import { byRelationship, findOrphans } from './orphans.js';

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
  const orphans = await findOrphans(querier, signal);
  const doomed = new Set([...unit.marked, ...orphans]);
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
