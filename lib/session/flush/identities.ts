import { IdentityConflictError } from '../../errors.js';
import type { ObjectState } from '../../objects/state.js';
import { getOrCreate } from '../../support.js';
import { type Key, keyAt } from '../../values/keys.js';
import type { IdentityTable } from '../identity-map.js';
import { reloadColumns } from '../loading/columns.js';
import type { Querier } from '../loading/queries.js';
import { actingKeys } from '../on-delete.js';

function lacksAny(values: readonly unknown[], indexes: readonly number[]): boolean {
  for (const index of indexes) if (values[index] === undefined) return true;
  return false;
}

const isRekeyed = ({ mapper, original }: ObjectState): boolean =>
  mapper.keyIndexes.some((index) => original?.has(index));

function conflict({ mapper, token }: ObjectState): IdentityConflictError {
  return new IdentityConflictError(
    `The session already has a ${mapper.name} with the key of one that was added. Change that object, or use session.merge().`,
    { shard: token },
  );
}

/**
 * Updating the old row keeps the rows that point at it. It stands in for a delete and an insert only where nobody could
 * tell the difference, or where loaded children have been moved over to the new object.
 */
function canTakeOver(querier: Querier, added: ObjectState, deleted: ObjectState): boolean {
  const { mapper } = added;
  if (
    mapper !== deleted.mapper ||
    mapper.fields.some(({ index, spec }) => added.values[index] === undefined && !spec.computed)
  )
    return false;
  const hasMovedChildren = [...(added.slots?.values() ?? [])].some(
    (slot) => !slot.relationship.association && [...slot.members].some((member) => !member.isNew),
  );
  return hasMovedChildren || actingKeys(querier.unit.backend, mapper).length === 0;
}

/** Refuses new objects whose key is taken. Gives those that take over the row of an object that this flush deletes. */
export async function checkIdentities(
  querier: Querier,
  inserts: readonly ObjectState[],
  doomed: ReadonlySet<ObjectState>,
  signal: AbortSignal | undefined,
): Promise<Map<ObjectState, ObjectState>> {
  const { objects } = querier.unit;
  const claimed = new Map<IdentityTable, Set<Key>>();
  const replaced = new Map<ObjectState, ObjectState>();
  const doubtful = new Map<ObjectState, ObjectState>();
  for (const state of inserts) {
    const { mapper, values } = state;
    if (lacksAny(values, mapper.keyIndexes)) continue;
    const table = objects.table(mapper, state.token as string);
    const key = keyAt(values, mapper.keyIndexes);
    const keys = getOrCreate(claimed, table, () => new Set());
    if (keys.size === keys.add(key).size) throw conflict(state);
    const holder = table.get(key);
    if (!holder || isRekeyed(holder)) continue;
    if (doomed.has(holder)) {
      if (canTakeOver(querier, state, holder)) replaced.set(state, holder);
    } else if (objects.isStale(holder, table)) doubtful.set(holder, state);
    else throw conflict(state);
  }
  if (doubtful.size > 0)
    for (const gone of await reloadColumns(querier, [...doubtful.keys()], [], { signal })) doubtful.delete(gone);
  for (const state of doubtful.values()) throw conflict(state);
  return replaced;
}
