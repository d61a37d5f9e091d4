import type { Relationship } from '../../mapping/model.js';
import { fieldRefOf } from '../../mapping/refs.js';
import { usesSlot } from '../../objects/slot.js';
import type { ObjectState } from '../../objects/state.js';
import { contains } from '../../sql/walk.js';
import { keyAt, keyOfValues } from '../../values/keys.js';
import type { Touch } from '../effects.js';
import type { Querier } from './queries.js';
import { loadRelationship } from './relationships.js';

/** Whether a write may have brought rows that are not loaded into a relationship, or changed its order. */
function isAffected(relationship: Relationship, { mapper, kind, fields = [] }: Touch): boolean {
  const { target, foreignKey, association, through, plain, targetRef, owner } = relationship;
  const isTarget = target.overlaps(mapper);
  if (!plain)
    return (
      isTarget ||
      through !== undefined ||
      targetRef.alias?.subquery !== undefined ||
      (kind === 'update' && owner.overlaps(mapper))
    );
  const reorders =
    isTarget &&
    relationship.orderBy.some(({ expr }) =>
      contains(expr, (node) => fields.some((field) => field === fieldRefOf(node)?.field)),
    );
  if (association)
    return (
      reorders ||
      (association.mapper.overlaps(mapper) &&
        (kind !== 'update' ||
          [association.toOwner, association.toTarget].some((key) =>
            key.fields.some((field) => fields.includes(field)),
          )))
    );
  if (relationship.kind === 'belongsTo')
    return owner.overlaps(mapper) && fields.some((field) => foreignKey?.fields.includes(field));
  return reorders || (isTarget && (kind === 'insert' || fields.some((field) => foreignKey?.fields.includes(field))));
}

/** An insert concerns only the owners that its rows point at. */
function concerned(relationship: Relationship, touches: readonly Touch[], owners: ObjectState[]): ObjectState[] {
  const key = relationship.association?.toOwner ?? relationship.foreignKey;
  if (
    !relationship.plain ||
    !key ||
    relationship.kind === 'belongsTo' ||
    !touches.every((touch) => touch.rows && touch.mapper.isA(key.child))
  )
    return owners;
  const indexes = key.fields.map((field) => field.index);
  const named = new Set(touches.flatMap(({ rows = [] }) => rows.map((row) => keyAt(row, indexes))));
  return owners.filter((owner) => named.has(keyOfValues(key.targets.map(({ index }) => owner.stored(index)))));
}

/** Keeps loaded relationships right after writes. `treat` says which are worth a query, and which only count as stale. */
export async function followWrites(
  querier: Querier,
  touches: readonly Touch[],
  treat: (relationship: Relationship) => 'reload' | 'mark' | 'skip',
  signal?: AbortSignal,
): Promise<void> {
  const { unit } = querier;
  for (const relationship of [...unit.loadedRelationships]) {
    const relevant =
      usesSlot(relationship) && treat(relationship) !== 'skip'
        ? touches.filter((touch) => isAffected(relationship, touch))
        : [];
    if (relevant.length === 0) continue;
    const owners = concerned(
      relationship,
      relevant,
      unit.objects.statesOf(relationship.owner).filter((owner) => owner.slots?.get(relationship)?.loaded),
    );
    const whole: ObjectState[] = [];
    for (const owner of owners) {
      const slot = owner.slots?.get(relationship);
      if (!slot) continue;
      slot.epoch = 0;
      // What a filter of the user's own let in cannot be asked for again.
      if (!slot.partial || owner.loadOptions) whole.push(owner);
    }
    if (treat(relationship) === 'reload' && relevant.every((touch) => touch.synchronized))
      await loadRelationship(querier, whole, relationship, { signal });
  }
}
