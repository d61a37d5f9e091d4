import { SessionStateError } from '../../errors.js';
import type { Association, ForeignKey, Relationship } from '../../mapping/model.js';
import { objectFactory } from '../../objects/instances.js';
import { rememberParent } from '../../objects/links.js';
import { ObjectState } from '../../objects/state.js';
import { Select } from '../../query/select.js';
import { selectSpec } from '../../query/spec.js';
import { changeSpec, Delete } from '../../query/writes.js';
import { identityOf } from '../../sql/fingerprint.js';
import { getOrCreate, groupBy } from '../../support.js';
import { keyOfValues } from '../../values/keys.js';
import type { Row } from '../../values/types.js';
import type { QueryOptions } from '../backend.js';
import { isLoaded } from '../loading/members.js';
import { hasKey, onShardOf, type Querier } from '../loading/queries.js';
import type { Unit } from '../unit.js';

/** The objects at the ends of one association row. */
interface Pair {
  readonly relationship: Relationship;
  readonly association: Association;
  readonly owner: ObjectState;
  readonly target: ObjectState;
}

export interface AssociationRemoval {
  readonly statement: Delete;
  readonly options: QueryOptions;
}

/** Both sides of an inverse record a change, which is one row. */
function collectPairs(states: Iterable<ObjectState>, change: 'added' | 'removed'): Pair[] {
  const pairs = new Map<string, Pair>();
  for (const owner of states) {
    if (!owner.slots) continue;
    for (const slot of owner.slots.values()) {
      const { relationship } = slot;
      const { association } = relationship;
      if (!association || relationship.viewOnly) continue;
      for (const target of (change === 'added' && owner.isNew ? slot.members : slot[change]) ?? []) {
        const ends = [
          `${identityOf(association.toOwner)}:${identityOf(owner)}`,
          `${identityOf(association.toTarget)}:${identityOf(target)}`,
        ];
        pairs.set(ends.sort().join(), { relationship, association, owner, target });
      }
    }
  }
  return [...pairs.values()];
}

const valuesAt = (state: ObjectState, key: ForeignKey): Row => key.targets.map(({ index }) => state.stored(index));
const valuesOf = ({ association, owner, target }: Pair): Row => [
  ...valuesAt(owner, association.toOwner),
  ...valuesAt(target, association.toTarget),
];
const fieldsOf = ({ toOwner, toTarget }: Association) => [...toOwner.fields, ...toTarget.fields];

function shardOfPair({ association, owner, target }: Pair): QueryOptions {
  if (association.toOwner.sameShard) return onShardOf(owner);
  return association.toTarget.sameShard ? onShardOf(target) : {};
}

function batches(pairs: readonly Pair[]): Pair[][] {
  return [...groupBy(pairs, (pair) => pair.association).values()].flatMap((same) => [
    ...groupBy(same, (pair) => shardOfPair(pair).shard).values(),
  ]);
}

/** `add` works on a collection that is not loaded, so the row may be there already. */
async function withoutExisting(
  querier: Querier,
  pairs: readonly Pair[],
  signal: AbortSignal | undefined,
): Promise<Pair[]> {
  const { unit } = querier;
  const isKnown = (owner: ObjectState, relationship: Relationship | undefined, member: ObjectState) =>
    relationship?.plain === true &&
    !querier.hasHooks &&
    isLoaded(unit, owner, relationship, true) &&
    owner.slots?.get(relationship)?.added?.has(member);
  const doubtful = pairs.filter(
    ({ relationship, owner, target }) =>
      !owner.isNew &&
      !target.isNew &&
      !isKnown(owner, relationship, target) &&
      !isKnown(target, relationship.inverse, owner),
  );
  const existing = new Set<Pair>();
  for (const batch of batches(doubtful)) {
    const [{ association, owner }] = batch;
    const { ref } = association.mapper;
    const fields = fieldsOf(association);
    const selection = { keys: fields.map((_, i) => `key${i}`), items: fields.map((field) => ref.column(field).node) };
    const statement = new Select({ ...selectSpec(selection), where: hasKey(ref, fields, batch.map(valuesOf)) });
    const rows = await querier.query(statement, {
      purpose: 'cascade',
      signal,
      loadedFrom: owner,
      options: shardOfPair(batch[0]),
    });
    const found = new Set(rows.map((row) => keyOfValues(Object.values(row as object))));
    for (const pair of batch) if (found.has(keyOfValues(valuesOf(pair)))) existing.add(pair);
  }
  return pairs.filter((pair) => !existing.has(pair));
}

/** New association rows, as objects of their entity that the flush inserts with the rest. */
export async function associationsToInsert(
  querier: Querier,
  doomed: ReadonlySet<ObjectState>,
  signal: AbortSignal | undefined,
): Promise<ObjectState[]> {
  const { unit } = querier;
  const isLeaving = (state: ObjectState) => doomed.has(state) || state.isGone;
  const pairs = collectPairs([...unit.pending, ...unit.dirty], 'added').filter(
    ({ owner, target }) => !isLeaving(owner) && !isLeaving(target),
  );
  const unsaved = pairs.find(({ target }) => target.status === 'transient');
  if (unsaved)
    throw new SessionStateError(
      `${unsaved.relationship.subject} holds a ${unsaved.target.mapper.name} that is not in the session. Add it, or let the relationship cascade save-update.`,
    );
  return (await withoutExisting(querier, pairs, signal)).map(
    ({ association: { mapper, toOwner, toTarget }, owner, target }) => {
      const state = new ObjectState(mapper, mapper.emptyRow(), 'pending');
      objectFactory(mapper, unit.backend.catalog.typeOf(mapper))(state);
      if (mapper.discriminator) state.values[mapper.discriminator.index] = mapper.identity;
      rememberParent(state, toOwner, owner);
      rememberParent(state, toTarget, target);
      return state;
    },
  );
}

/** The rows of pairs that were taken apart, and all rows of objects that are deleted. */
export function associationsToDelete(unit: Unit, doomed: ReadonlySet<ObjectState>): AssociationRemoval[] {
  const removal = (key: ForeignKey, fields: ForeignKey['fields'], keys: readonly Row[], options: QueryOptions) => ({
    statement: new Delete({ ...changeSpec('delete', key.child.ref), where: hasKey(key.child.ref, fields, keys) }),
    options,
  });
  const pairs = collectPairs(unit.dirty, 'removed').filter(({ target }) => !target.isNew);
  const ofDoomed = new Map<ForeignKey, ObjectState[]>();
  for (const state of doomed) {
    for (const key of unit.backend.catalog.referrers(state.mapper)) {
      if (key.associations.length === 0 || !state.mapper.isA(key.parent)) continue;
      const own = key.associations.filter(({ association }) => association?.toOwner === key);
      const isPassive = own.length > 0 ? own.every(({ passiveDeletes }) => passiveDeletes) : key.onDelete === 'cascade';
      if (!isPassive) getOrCreate(ofDoomed, key, () => []).push(state);
      // Passive deletes still handle what is loaded.
      else
        for (const relationship of own)
          if (relationship.passiveDeletes !== 'all' && key.onDelete !== 'cascade')
            for (const target of state.slots?.get(relationship)?.members ?? []) {
              if (relationship.association && !target.isNew)
                pairs.push({ relationship, association: relationship.association, owner: state, target });
            }
    }
  }
  return [
    ...batches(pairs).map((batch) =>
      removal(batch[0].association.toOwner, fieldsOf(batch[0].association), batch.map(valuesOf), shardOfPair(batch[0])),
    ),
    ...[...ofDoomed].flatMap(([key, states]) =>
      Array.from(groupBy(states, (state) => (key.sameShard ? state.token : undefined)).values(), (group) =>
        removal(
          key,
          key.fields,
          group.map((state) => valuesAt(state, key)),
          key.sameShard ? onShardOf(group[0]) : {},
        ),
      ),
    ),
  ];
}
