import { StaleDataError, TenantViolationError } from '../errors.js';
import type { Relationship } from '../mapping/model.js';
import type { Collection } from '../objects/collection.js';
import { objectFactory } from '../objects/instances.js';
import { getRelated, setColumn, setRelated } from '../objects/properties.js';
import { knownMembers, usesSlot } from '../objects/slot.js';
import { ObjectState } from '../objects/state.js';
import { getOrCreate, groupBy } from '../support.js';
import { copyValue, isSameValue } from '../values/copy.js';
import { keyOfValues } from '../values/keys.js';
import { findInMemory, type Lookup, runLookups } from './loading/lookup.js';
import type { Querier } from './loading/queries.js';
import { loadRelationship } from './loading/relationships.js';
import { reachable, type Unit } from './unit.js';

/** Whether the source says what a relationship holds. A new object's untouched collection says nothing. */
function isStated(source: ObjectState, relationship: Relationship): boolean {
  if (relationship.viewOnly || !relationship.cascade.has('merge')) return false;
  const key = relationship.foreignKey;
  if (key && !usesSlot(relationship)) return Boolean(source.parents?.get(key)) || source.relinked?.has(key) === true;
  const slot = source.slots?.get(relationship);
  return slot !== undefined && (slot.members.size > 0 || slot.assigned || (slot.loaded && !source.isNew));
}

/** Without autoflush, an earlier merge or add of the same row may still be pending. */
function pendingTwin(unit: Unit, source: ObjectState): ObjectState | undefined {
  const { keyIndexes, shardKey, root } = source.mapper;
  const keyOf = ({ values }: ObjectState) => shardKey && (values[shardKey.index] ?? unit.backend.tenant?.value);
  for (const state of unit.pending) {
    const hasKey =
      state.mapper.root === root && keyIndexes.every((index) => isSameValue(state.values[index], source.stored(index)));
    if (hasKey && isSameValue(keyOf(state), keyOf(source))) return state;
  }
  return undefined;
}

async function findTargets(querier: Querier, sources: readonly ObjectState[]): Promise<Map<ObjectState, ObjectState>> {
  const { unit } = querier;
  const lookups = new Map<ObjectState, Lookup>();
  for (const source of sources) {
    unit.backend.catalog.require(source.mapper);
    unit.checkTenant(source);
    const key = source.storedKey;
    if (key.includes(undefined)) continue;
    const shard = await unit.backend.shardOf(source);
    const lookup: Lookup = {
      mapper: source.mapper,
      key,
      options: shard === undefined || !source.mapper.isSharded || unit.backend.tenant ? {} : { shard },
    };
    lookup.found = findInMemory(unit, lookup);
    lookups.set(source, lookup);
  }
  // A row that criteria hide is still there, and must not be inserted again.
  await runLookups(
    querier,
    [...lookups.values()].filter((lookup) => !lookup.found),
    { purpose: 'columns', refresh: true },
  );
  const targets = new Map<ObjectState, ObjectState>();
  for (const [source, { found, failure }] of lookups) {
    if (failure) throw failure;
    const { version, name } = source.mapper;
    const expected = version && !source.defaulted?.has(version.index) ? source.values[version.index] : undefined;
    if (version && expected !== undefined && (found ? found.stored(version.index) !== expected : !source.isNew)) {
      throw new StaleDataError(`This ${name} has another version than its row. Load it again, and repeat the change.`);
    }
    const target = found ?? pendingTwin(unit, source);
    if (target) targets.set(source, target);
    else if (await unit.backend.isOtherTenants(source.mapper, source.storedKey))
      throw new TenantViolationError(
        `This ${name} has the key of another tenant's row. Use a key of your own, or make the shard key part of it.`,
      );
  }
  return targets;
}

/** Copies an object from outside onto the session's own, which is loaded or made. It follows the merge cascade. */
export async function merge(querier: Querier, start: ObjectState): Promise<ObjectState> {
  const { unit } = querier;
  if (unit.has(start)) return start;
  const sources = [...reachable(start, 'merge', (state) => !unit.has(state))];
  const targets = await findTargets(querier, sources);
  const stated = sources.flatMap((source) =>
    [...source.mapper.relationships.values()]
      .filter((relationship) => isStated(source, relationship))
      .map((relationship) => ({ source, relationship })),
  );
  for (const [relationship, group] of groupBy(stated, (item) => item.relationship)) {
    if (usesSlot(relationship))
      await loadRelationship(
        querier,
        group.flatMap(({ source }) => targets.get(source) ?? []),
        relationship,
        { purpose: 'cascade' },
      );
  }

  const made = new Map<unknown, ObjectState>();
  for (const source of sources) {
    const { mapper } = source;
    const identity = source.storedKey.includes(undefined)
      ? source
      : keyOfValues([
          mapper.root.table.name,
          source.token ?? null,
          (mapper.shardKey && source.values[mapper.shardKey.index]) ?? null,
          ...source.storedKey,
        ]);
    const target = getOrCreate(targets, source, () =>
      getOrCreate(made, identity, () => {
        const state = new ObjectState(mapper, mapper.emptyRow(), 'transient');
        objectFactory(mapper, unit.backend.catalog.typeOf(mapper))(state);
        return state;
      }),
    );
    for (const field of mapper.fields) {
      const value = source.values[field.index];
      const isSkipped =
        value === undefined ||
        field.spec.computed ||
        (!target.isNew && (field.spec.version || source.defaulted?.has(field.index)));
      if (!isSkipped) setColumn(target, field, copyValue(value));
    }
  }
  const objectFor = (state: ObjectState) => (targets.get(state) ?? state).object;
  for (const { source, relationship } of stated) {
    const target = targets.get(source) as ObjectState;
    const members = [...knownMembers(source, relationship)].filter((member) => !member.isGone).map(objectFor);
    const slot = source.slots?.get(relationship);
    // Only a collection that was whole says what is not in it. A new object's may just mirror the other side.
    const isWhole = slot?.loaded && !slot.partial && (!source.isNew || slot.assigned || source === start);
    if (relationship.many && !isWhole) (getRelated(target, relationship) as Collection<object>).add(...members);
    else setRelated(target, relationship, relationship.many ? members : (members[0] ?? null));
  }
  for (const state of targets.values()) unit.marked.delete(state);
  for (const state of made.values()) unit.add(state);
  return targets.get(start) as ObjectState;
}
