import type { ForeignKey } from '../../lib/mapping/model.js';
import type { ObjectState } from '../../lib/objects/state.js';
import type { IdentityMap } from '../../lib/session/identity-map.js';
import { isCall } from '../../lib/sql/nodes.js';
import type { Query, TableFrom } from '../../lib/sql/tree.js';
import { contains } from '../../lib/sql/walk.js';
import { getOrCreate } from '../../lib/support.js';
import { type Key, keyOfValue, keyOfValues } from '../../lib/values/keys.js';
import type { Row } from '../../lib/values/types.js';
import { constraintsOf, inventoryOf } from '../routing/constraints.js';
import type { Route } from '../routing/routes.js';

/** Whose rows a statement or a transaction writes or locks on one shard. */
export class Reach {
  readonly keys = new Map<Key, unknown>();
  /** Rows whose key only their parents know. It is looked up only when keys are on the move. */
  readonly parents = new Map<ForeignKey, Map<Key, Row>>();
  /** Any key's. */
  isOpen = false;
  isReplicated = false;

  /** Undefined stands for any key. */
  addKeys(keys: Iterable<unknown> | undefined): this {
    if (!keys) this.isOpen = true;
    else for (const key of keys) this.keys.set(keyOfValue(key), key);
    return this;
  }

  addRow(state: ObjectState, objects: IdentityMap): void {
    const top = topmost(state, objects);
    const { shardKey, shardWith } = top.mapper.root;
    const key = shardKey && top.stored(shardKey.index);
    if (key !== undefined) {
      this.keys.set(keyOfValue(key), key);
      return;
    }
    const values = (shardWith?.fields ?? []).map(({ index }) => top.stored(index));
    if (shardKey || values.includes(undefined)) this.isOpen = true;
    else if (shardWith && !values.includes(null))
      getOrCreate(this.parents, shardWith, () => new Map()).set(keyOfValues(values), values);
  }

  absorb(other: Reach): void {
    this.addKeys(other.keys.values());
    for (const [key, rows] of other.parents)
      for (const [id, row] of rows) getOrCreate(this.parents, key, () => new Map()).set(id, row);
    this.isOpen ||= other.isOpen;
    this.isReplicated ||= other.isReplicated;
  }
}

/** The object, or the furthest of its `shardWith` parents that is in memory. */
export function topmost(state: ObjectState, objects: IdentityMap): ObjectState {
  const key = state.mapper.root.shardWith;
  if (!key) return state;
  const parent =
    state.parents?.get(key) ??
    objects.findParents(
      key,
      key.fields.map(({ index }) => state.stored(index)),
      state.token,
    )[0];
  return parent ? topmost(parent, objects) : state;
}

function keysIn(route: Route | undefined): readonly unknown[] | undefined {
  if (route?.kind === 'keys') return route.keys;
  if (route?.kind !== 'and' && route?.kind !== 'or') return undefined;
  const parts = route.parts.map(keysIn);
  if (route.kind === 'and') return parts.find((keys) => keys !== undefined);
  return parts.includes(undefined) ? undefined : parts.flat();
}

/** The shard keys of all the rows that matter to a query, where its conditions name them. */
export function keysOf(query: Query): unknown[] | undefined {
  const inventory = inventoryOf(query);
  // Rows that only share a shard need not share a key.
  if (
    inventory.hasRawSql ||
    contains(query, (node) => isCall(node, 'eq') && node.args.some(({ kind }) => kind === 'shardId'))
  )
    return undefined;
  const { routes, ties } = constraintsOf(query, inventory, true);
  const named = new Map<TableFrom, readonly unknown[]>();
  for (const [table, route] of routes) {
    const keys = keysIn(route);
    if (keys) named.set(table, keys);
  }
  for (let known = -1; known < named.size; ) {
    known = named.size;
    for (const { table, sources } of ties)
      if (!named.has(table) && sources.every((source) => named.has(source))) named.set(table, []);
  }
  return named.size === routes.size ? [...named.values()].flat() : undefined;
}
