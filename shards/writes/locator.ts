import { RoutingError, TenantViolationError } from '../../lib/errors.js';
import { describeKey } from '../../lib/mapping/foreign-keys.js';
import type { Field, ForeignKey } from '../../lib/mapping/model.js';
import { objectFactory } from '../../lib/objects/instances.js';
import type { ObjectState } from '../../lib/objects/state.js';
import { isRepointed } from '../../lib/session/loading/members.js';
import { tokenOf } from '../../lib/session/relocation.js';
import { shardKeyColumn } from '../../lib/sql/table.js';
import { getOrCreate, groupBy } from '../../lib/support.js';
import { accept } from '../../lib/values/accept.js';
import { copyValue, isSameValue } from '../../lib/values/copy.js';
import { type Key, keyOfValue, keyOfValues } from '../../lib/values/keys.js';
import type { Row } from '../../lib/values/types.js';
import { noShardFor } from '../routing/router.js';
import type { Shard } from '../shard.js';
import { changedShardKey, crossedKeys, type WriteContext } from './context.js';
import { RowFinder } from './row-finder.js';

/** Thrown by a step that needs something that has yet to be looked up. The step is run again afterwards. */
const NOT_YET = Symbol('not yet');

/** A row's place. Its owner is asked for only when needed, since that may take a lookup. */
interface Spot {
  readonly shard: Shard;
  owner(): unknown;
}

/** Works out the shard and the owner of rows of sharded entities, from memory where it can and else by batched lookups. */
export class Locator {
  readonly #context: WriteContext;
  readonly #finder: RowFinder;
  readonly #inserts: readonly ObjectState[];
  readonly #spots = new Map<ObjectState, Spot | 'underway'>();
  readonly #newParents = new Map<ForeignKey, Map<Key, ObjectState[]>>();
  readonly #keyShards = new Map<Key, Shard>();
  readonly #wantedKeys = new Map<Key, { key: unknown; subject: string }>();
  readonly #instanceShards = new Map<ObjectState, Shard | undefined>();
  readonly #wantedInstances = new Set<ObjectState>();
  #tenantShards: readonly Shard[] | undefined;

  constructor(context: WriteContext, inserts: readonly ObjectState[]) {
    this.#context = context;
    this.#finder = new RowFinder(context.pin, context.backend.concurrency);
    this.#inserts = inserts;
  }

  /** Runs a step for each item, with as few rounds of lookups as their dependencies allow. */
  async forEach<T>(items: readonly T[], step: (item: T) => void): Promise<void> {
    const { tenant, router } = this.#context;
    if (tenant && router.trustsKeys && items.length > 0)
      this.#tenantShards ??= (await router.shardsOfKeys([tenant.value])).filter((shard) => shard !== undefined);
    for (let waiting = items; waiting.length > 0; ) {
      waiting = waiting.filter((item) => {
        try {
          step(item);
          return false;
        } catch (error) {
          if (error !== NOT_YET) throw error;
          return true;
        }
      });
      if (waiting.length > 0) await this.#lookUp();
    }
  }

  /** Asks the chooser for the keys that are already known, in one go. */
  async prepareKeys(states: readonly ObjectState[]): Promise<void> {
    if (!this.#context.router.trustsKeys) return;
    for (const {
      mapper: { shardKey },
      values,
    } of states) {
      const key = shardKey && values[shardKey.index];
      if (shardKey && key !== undefined && !this.#wantedKeys.has(keyOfValue(key)))
        this.#wantedKeys.set(keyOfValue(key), { key, subject: shardKey.subject });
    }
    await this.#lookUp();
  }

  async #lookUp(): Promise<void> {
    const { router, backend } = this.#context;
    const wanted = [...this.#wantedKeys];
    this.#wantedKeys.clear();
    const shards = await router.shardsOfKeys(
      wanted.map(([, { key }]) => key),
      true,
    );
    wanted.forEach(([id, { subject }], i) => {
      const shard = shards[i];
      if (!shard) throw noShardFor(subject);
      this.#keyShards.set(id, shard);
    });
    for (const state of this.#wantedInstances) {
      if (!state.object) objectFactory(state.mapper, backend.catalog.typeOf(state.mapper))(state);
      const id = await router.chooser.shardForInstance?.(state.object, router.context(true));
      this.#instanceShards.set(
        state,
        id === undefined || id === null ? undefined : router.member(id, 'shardForInstance() of the chooser'),
      );
    }
    this.#wantedInstances.clear();
    await this.#finder.run();
  }

  #shardOfKey(state: ObjectState, field: Field): Shard {
    if (!this.#context.router.trustsKeys) {
      if (!this.#instanceShards.has(state)) {
        this.#wantedInstances.add(state);
        throw NOT_YET;
      }
      const chosen = this.#instanceShards.get(state);
      if (chosen) return chosen;
    }
    return this.#shardOfValue(state.values[field.index], field.subject);
  }

  #shardOfValue(key: unknown, subject: string): Shard {
    const shard = this.#keyShards.get(keyOfValue(key));
    if (shard) return shard;
    this.#wantedKeys.set(keyOfValue(key), { key, subject });
    throw NOT_YET;
  }

  #find(key: Pick<ForeignKey, 'parent' | 'targets'>, values: Row, shards: readonly Shard[]): Spot[] {
    const found = this.#finder.find(key.parent, key.targets, values, shards);
    if (!found) throw NOT_YET;
    return found.map(({ shard, owner }) => ({ shard, owner: () => owner }));
  }

  /** The tenant as the type of a hierarchy's shard key. */
  tenantKey(state: Pick<ObjectState, 'mapper'>): unknown {
    const column = shardKeyColumn(state.mapper.root.table);
    return column && accept(column.type, this.#context.tenant?.value, `The session's tenant, as ${column.subject},`);
  }

  /** The shard of a new row. One that has its key needs no spot, which most rows are never asked for. */
  shardOfNew(state: ObjectState): Shard {
    const { shardKey } = state.mapper;
    return shardKey && state.values[shardKey.index] !== undefined
      ? this.#shardOfKey(state, shardKey)
      : this.spotOf(state).shard;
  }

  spotOf(state: ObjectState): Spot {
    const known = this.#spots.get(state);
    if (known === 'underway') throw this.#missingKey(state);
    if (known) return known;
    this.#spots.set(state, 'underway');
    try {
      const spot = state.isNew ? this.#place(state) : this.#stored(state);
      this.#spots.set(state, spot);
      return spot;
    } catch (error) {
      this.#spots.delete(state);
      throw error;
    }
  }

  #stored(state: ObjectState): Spot {
    const { router, tenant, objects } = this.#context;
    const { mapper } = state;
    const shard = router.member(tokenOf(state), `The identity token of a ${mapper.name}`);
    const owner = (): unknown => {
      const isTrusted = state.status === 'persistent' && !state.unverified;
      if (tenant && isTrusted) return this.tenantKey(state);
      const key = mapper.shardKey && state.stored(mapper.shardKey.index);
      if (key !== undefined && !tenant) return key;
      const values = mapper.shardWith?.fields.map(({ index }) => state.stored(index));
      const [parent] =
        mapper.shardWith && values && !tenant ? objects.findParents(mapper.shardWith, values, state.token) : [];
      if (parent) return this.spotOf(parent).owner();
      return this.#find({ parent: mapper, targets: mapper.primaryKey }, state.storedKey, [shard])[0]?.owner() ?? null;
    };
    return { shard, owner };
  }

  #missingKey({ mapper }: ObjectState): RoutingError {
    const field = mapper.shardKey?.subject ?? describeKey(mapper.shardWith?.fields ?? []);
    return new RoutingError(
      `${field} decides which shard a new ${mapper.name} goes to, and has no value. Set it, or give the object a parent.`,
    );
  }

  #place(state: ObjectState): Spot {
    const { shardKey, shardWith, foreignKeys } = state.mapper;
    if (shardKey) {
      for (const key of state.values[shardKey.index] === undefined
        ? foreignKeys.filter(({ sameShard }) => sameShard)
        : []) {
        const owner = this.parentOf(state, key)?.owner();
        if (owner !== undefined && owner !== null) state.values[shardKey.index] ??= copyValue(owner);
      }
      if (state.values[shardKey.index] === undefined) throw this.#missingKey(state);
      return { shard: this.#shardOfKey(state, shardKey), owner: () => state.values[shardKey.index] };
    }
    const parent = shardWith && this.parentOf(state, shardWith);
    if (parent) return parent;
    if (!shardWith || parent === null) throw this.#missingKey(state);
    if (this.#context.tenant) throw crossedKeys(this.#context, describeKey(shardWith.fields));
    throw new RoutingError(
      `${describeKey(shardWith.fields)} names a ${shardWith.parent.name} that is on no shard, so the new ${state.mapper.name} has none either. Add the parent first.`,
    );
  }

  /** Null when the key points at nothing, and undefined when no such row is found. `near` is where it should be. */
  parentOf(child: ObjectState, key: ForeignKey, near?: Shard): Spot | null | undefined {
    const { objects, router, tenant } = this.#context;
    const linked = child.isNew || child.relinked?.has(key) ? child.parents?.get(key) : undefined;
    if (linked) return this.spotOf(linked);
    const values = key.fields.map(({ index }) => child.values[index]);
    if (values.some((value) => value === null || value === undefined)) return null;

    const added = getOrCreate(this.#newParents, key, () =>
      groupBy(
        this.#inserts.filter(({ mapper }) => mapper.isA(key.parent)),
        (state) => keyOfValues(key.targets.map(({ index }) => state.values[index] ?? null)),
      ),
    );
    const inSession = [
      ...(added.get(keyOfValues(values)) ?? []),
      ...objects
        .findParents(key, values, undefined)
        .filter((state) => !objects.isStale(state) || key.parent.hasClusterWideKey),
    ];
    if (inSession.includes(child) && !near) return null;
    let spots = inSession.map((state) => this.spotOf(state));
    if (near && spots.some(({ shard }) => shard === near)) return spots.find(({ shard }) => shard === near);
    if (near || spots.length === 0) {
      const keyAt = key.targets.indexOf(key.parent.shardKey as Field);
      const [here] = near ? this.#find(key, values, [near]) : [];
      if (here) return here;
      if (tenant)
        return near
          ? undefined
          : this.#find(key, values, this.#tenantShards ?? router.layout.holders).find((spot) =>
              isSameValue(spot.owner(), this.tenantKey({ mapper: key.parent })),
            );
      spots =
        spots.length > 0
          ? spots
          : this.#find(
              key,
              values,
              keyAt >= 0 && router.trustsKeys && !near
                ? [this.#shardOfValue(values[keyAt], describeKey(key.fields))]
                : router.layout.holders,
            );
    }
    const shards = [...new Set(spots.map(({ shard }) => shard.id))];
    if (shards.length > 1 && !near) {
      throw new RoutingError(
        `${describeKey(key.fields)} names a ${key.parent.name} that is on the shards ${shards.join(' and ')}. Assign the parent as an object, or use a tenant's session.`,
      );
    }
    return spots[0];
  }

  checkOwnKey(state: ObjectState): void {
    const { shardKey } = state.mapper;
    if (shardKey && !isSameValue(state.values[shardKey.index], this.tenantKey(state))) throw notTheTenants(state);
  }

  /** Refuses a new or changed row that is not the tenant's, or that would link two shard keys. */
  check(state: ObjectState): void {
    const context = this.#context;
    const { tenant } = context;
    const { mapper } = state;
    const spot = mapper.isSharded ? this.spotOf(state) : undefined;
    if (tenant && spot && !isSameValue(spot.owner(), this.tenantKey(state))) throw notTheTenants(state);
    for (const key of mapper.foreignKeys) {
      const isChecked = key.sameShard || (tenant && key.parent.isSharded);
      if (isChecked && isRepointed(state, key) && !(state.isNew && key === mapper.shardWith))
        this.#checkLink(state, key, spot);
    }
  }

  #checkLink(state: ObjectState, key: ForeignKey, spot: Spot | undefined): void {
    const context = this.#context;
    const { tenant } = context;
    // Its values alone keep such a key to one owner. Only an object that was assigned can disagree with them.
    if (key.carriesShardKey && !state.parents?.get(key)) return;
    const parent = this.parentOf(state, key, key.sameShard ? spot?.shard : undefined);
    const subject = describeKey(key.fields);
    if (parent === null) {
      if (tenant && key === state.mapper.shardWith)
        throw new TenantViolationError(
          `Without ${subject}, this ${state.mapper.name} would belong to no tenant. Delete it, or give it another parent.`,
        );
      return;
    }
    // Outside a tenant's session, the constraint reports a parent that is nowhere.
    if (!parent && !tenant) return;
    const owner = spot ? spot.owner() : this.tenantKey({ mapper: key.parent });
    const isApart =
      !parent ||
      (key.sameShard && parent.shard !== spot?.shard) ||
      (!(owner === null && !tenant) && !isSameValue(parent.owner(), owner));
    if (isApart)
      throw key === state.mapper.shardWith && parent && !tenant
        ? changedShardKey(context, subject)
        : crossedKeys(context, subject);
  }
}

function notTheTenants({ mapper }: ObjectState): TenantViolationError {
  return new TenantViolationError(
    `This ${mapper.name} is not a row of the session's tenant. Leave its shard key out, or use a session of its own tenant.`,
  );
}
