import type { ObjectState } from '../../lib/objects/state.js';
import type { IdentityMap } from '../../lib/session/identity-map.js';
import { groupBy } from '../../lib/support.js';
import { isSameValue } from '../../lib/values/copy.js';
import type { Pin } from '../pin.js';
import type { Shard } from '../shard.js';
import { RowFinder } from '../writes/row-finder.js';
import { topmost } from './reach.js';

/** Null for a row that has moved, where it cannot be told from another with its key. */
export type Destinations = Map<ObjectState, Shard | null>;

/** The shards that now have the rows of these objects, for those that have moved. */
export async function findMoved(
  pin: Pin,
  states: readonly ObjectState[],
  objects: IdentityMap,
  concurrency: number,
): Promise<Destinations> {
  const { router } = pin;
  const { layout, tenant } = router;
  const tops = groupBy(
    states.filter(({ mapper, token }) => mapper.isSharded && layout.recordOf(token as string)?.touched),
    (state) => topmost(state, objects),
  );
  const keys = Array.from(
    tops.keys(),
    (top) => tenant?.value ?? (top.mapper.shardKey && top.stored(top.mapper.shardKey.index)),
  );
  await router.shardsOfKeys(keys.filter((key) => key !== undefined));
  const doubtful: { top: ObjectState; key: unknown; owner: Shard | undefined }[] = [];
  for (const [i, top] of [...tops.keys()].entries()) {
    const [owner] = keys[i] === undefined ? [] : await router.shardsOfKeys([keys[i]]);
    if (owner?.id !== top.token) doubtful.push({ top, key: keys[i], owner });
  }
  const finder = new RowFinder(pin, concurrency);
  const look = (top: ObjectState, shards: readonly Shard[]) =>
    finder.find(top.mapper.root, top.mapper.primaryKey, top.storedKey, shards);
  const former = (top: ObjectState) => layout.current.filter(({ id }) => id === top.token);
  for (const { top, owner } of doubtful) look(top, owner ? former(top) : layout.holders);
  await finder.run();
  const moved: Destinations = new Map();
  for (const { top, key, owner } of doubtful) {
    const found = look(top, owner ? former(top) : layout.holders) ?? [];
    // A row may have been on the wrong shard all along.
    const hasStayed = found.some(
      (row) => row.shard.id === top.token && (key === undefined || isSameValue(row.owner, key)),
    );
    if (hasStayed || (!owner && found.length === 0)) continue;
    const destination = owner ?? (top.mapper.hasClusterWideKey && found.length === 1 ? found[0].shard : null);
    for (const state of tops.get(top) ?? []) moved.set(state, destination);
  }
  return moved;
}

/** Gives objects the tokens of their new shards. One that cannot be given its own is marked, so that no use of it is answered. */
export function followMoves(objects: IdentityMap, moved: Destinations): void {
  for (const [state, shard] of moved) if (shard) objects.remove(state);
  for (const [state, shard] of moved) {
    if (shard && objects.find(state.mapper, state.key, shard.id).length === 0) state.token = shard.id;
    else state.isAstray = true;
    if (objects.find(state.mapper, state.key, state.token).length === 0) objects.add(state);
  }
}
