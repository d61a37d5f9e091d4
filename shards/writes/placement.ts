import { RoutingError } from '../../lib/errors.js';
import type { Field, ForeignKey } from '../../lib/mapping/model.js';
import type { ObjectState } from '../../lib/objects/state.js';
import type { LinksFor, PendingWrites, ShardLink } from '../../lib/session/backend.js';
import { assignedParents, takeParentKeys } from '../../lib/session/flush/new-values.js';
import { tokenOf } from '../../lib/session/relocation.js';
import { getOrCreate, groupBy } from '../../lib/support.js';
import { copyValue } from '../../lib/values/copy.js';
import { Reach } from '../moves/reach.js';
import type { Shard } from '../shard.js';
import { changedShardKey, checkSharedWrite, sharedShards, type WriteContext } from './context.js';
import { Locator } from './locator.js';

/** A field of a new row that has no value yet. */
interface Gap {
  readonly state: ObjectState;
  readonly field: Field;
}

function gapsOf(states: readonly ObjectState[], test: (field: Field) => boolean): Gap[] {
  const gaps: Gap[] = [];
  for (const state of states) {
    const { mapper, values } = state;
    for (const field of mapper.fields) {
      if (values[field.index] === undefined && field.spec.generated === 'cluster' && test(field))
        gaps.push({ state, field });
    }
  }
  return gaps;
}

function fill(gaps: readonly Gap[], ids: readonly number[]): void {
  gaps.forEach(({ state, field }, i) => {
    state.values[field.index] = field.type.name === 'bigint' ? BigInt(ids[i]) : ids[i];
  });
}

/** The field that a missing value will come from: its own, or that of a parent that was assigned as an object. */
function sourceOf(state: ObjectState, field: Field, depth = 0): Gap {
  for (const [key, parent] of depth < 100 ? assignedParents(state) : []) {
    if (key.fields.includes(field) && parent.isNew)
      return sourceOf(parent, key.targets[key.fields.indexOf(field)], depth + 1);
  }
  return { state, field };
}

/** Gives the values that are needed before a row's shard is known: UUIDs, the tenant, and ids that are shard keys. */
async function fillEarlyValues(
  context: WriteContext,
  inserts: readonly ObjectState[],
  locator: Locator,
): Promise<void> {
  const { tenant, ids, router, connections, signal } = context;
  const keyless = () =>
    inserts.filter(({ mapper: { shardKey }, values }) => shardKey && values[shardKey.index] === undefined);
  for (const state of tenant ? keyless() : [])
    state.values[(state.mapper.shardKey as Field).index] = copyValue(locator.tenantKey(state));
  const uuids = gapsOf(inserts, (field) => field.type.name === 'uuid');
  if (uuids.length > 0) {
    const { v7 } = await import('uuid');
    for (const { state, field } of uuids) state.values[field.index] = v7();
  }
  const sources = keyless()
    .map((state) => sourceOf(state, state.mapper.shardKey as Field))
    .filter(({ state, field }) => state.values[field.index] === undefined);
  const serial = sources.find(({ field }) => field.spec.generated === 'shard');
  if (serial)
    throw new RoutingError(
      `A shard key is to come from ${serial.field.subject}, which the database has yet to make. Flush that object first.`,
    );
  const early = [
    ...new Map(sources.filter(({ field }) => field.spec.generated).map((gap) => [gap.state, gap])).values(),
  ];
  if (early.length > 0) fill(early, await ids.takeAnywhere(early.length, router.layout, connections, signal));
  if (uuids.length > 0 || early.length > 0 || tenant) takeParentKeys(inserts);
}

const isSameShard = (key: ForeignKey): boolean => key.sameShard;

/** Gives new rows their shards, and refuses the writes that would break a placement or leave a tenant. Nothing is written. */
export async function locateWrites(
  context: WriteContext,
  { inserts, updates, deletes }: PendingWrites,
): Promise<Locator> {
  const { router, tenant } = context;
  const all = inserts.concat(updates, deletes);
  if (tenant) for (const { mapper } of all) checkSharedWrite(context, mapper);
  for (const {
    mapper: { shardKey },
    original,
  } of updates)
    if (shardKey && original?.has(shardKey.index)) throw changedShardKey(context, `Setting ${shardKey.subject}`);
  const locator = new Locator(context, inserts);
  await fillEarlyValues(context, inserts, locator);
  // Another tenant's key is refused before a directory could place it.
  if (tenant) for (const state of inserts) locator.checkOwnKey(state);
  await locator.prepareKeys(inserts);
  await locator.forEach(inserts, (state) => {
    state.token = (state.mapper.isSharded ? locator.shardOfNew(state) : router.layout.home).id;
  });
  const needsCheck = ({ mapper }: ObjectState) => tenant !== undefined || mapper.foreignKeys.some(isSameShard);
  await locator.forEach((tenant ? all : inserts.concat(updates)).filter(needsCheck), (state) => locator.check(state));
  return locator;
}

/** Begins the transactions that located writes need, and gives the new rows their ids. */
export async function beginWrites(
  context: WriteContext,
  { inserts, updates, deletes }: PendingWrites,
  mayHitAnyKey = false,
): Promise<LinksFor> {
  const { router, connections, ids, signal, pin, tenant, objects } = context;
  const shardsOf = (state: ObjectState) =>
    state.mapper.isSharded
      ? [router.member(state.token, `The identity token of a ${state.mapper.name}`)]
      : sharedShards(context, state.mapper);
  const reaches = new Map<Shard, Reach>();
  const targets = new Map<unknown, { links: ShardLink[]; reach: Reach }>();
  const newTarget = (state: ObjectState, id: unknown) => {
    const shards = shardsOf(state);
    const [reach] = shards.map((shard) => getOrCreate(reaches, shard, () => new Reach()));
    reach.isReplicated ||= state.mapper.isReplicated;
    if (state.mapper.isSharded && (tenant || mayHitAnyKey)) reach.absorb(pin.reachOf(undefined));
    const target = { links: shards.map((shard) => pin.link(shard)), reach };
    targets.set(id, target);
    return target;
  };
  const targetOf = (state: ObjectState) => {
    const id = state.mapper.isSharded ? tokenOf(state) : state.mapper.root;
    return targets.get(id) ?? newTarget(state, id);
  };
  const needsKeys = router.layout.isMovable && !tenant;
  for (const states of [inserts, updates, deletes]) {
    for (const state of states) {
      const { reach } = targetOf(state);
      if (needsKeys && state.mapper.isSharded) reach.addRow(state, objects);
    }
  }
  await pin.beginWriting(reaches);
  for (const gaps of groupBy(
    gapsOf(inserts, () => true),
    ({ state }) => state.token,
  ).values()) {
    fill(gaps, await ids.take(shardsOf(gaps[0].state)[0], gaps.length, router.layout, connections, signal));
  }
  takeParentKeys(inserts.concat(updates));
  return (state) => targetOf(state).links;
}
