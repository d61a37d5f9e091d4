import type { Mapper } from '../mapping/mapper.js';
import type { ForeignKey } from '../mapping/model.js';
import type { ObjectState } from '../objects/state.js';
import { keyOfValues } from '../values/keys.js';
import type { Backend, ShardLink } from './backend.js';
import type { Effects } from './effects.js';
import type { IdentityMap } from './identity-map.js';
import { readBack } from './read-back.js';

/** One shard's part in a write. */
export interface Site {
  readonly backend: Backend;
  readonly objects: IdentityMap;
  readonly link: ShardLink;
  readonly effects: Effects;
}

/** The loaded objects whose rows this shard answers for. Those of a replicated entity count with the home shard. */
export function loadedAt({ backend, objects, link, effects }: Site, mapper: Mapper): ObjectState[] {
  if (!mapper.isSharded && link.id !== backend.homeToken) return [];
  const states = objects.statesOf(mapper, link.id);
  return effects.deleted.size === 0 ? states : states.filter((state) => !effects.deleted.has(state));
}

/** How much is known of the rows that a table lost: all of them, all that were loaded, or only some. */
export type Knowledge = 'all' | 'loaded' | 'some';

/** The foreign keys through which deleting an entity's rows changes other rows. */
export function actingKeys(backend: Backend, mapper: Mapper): ForeignKey[] {
  return backend.catalog
    .referrers(mapper)
    .filter((key) => key.parent.overlaps(mapper) && (key.onDelete === 'cascade' || key.onDelete === 'set null'));
}

/**
 * Follows ON DELETE to the loaded objects. Where the chain is in memory that takes no SQL; an object whose parent may
 * have gone unseen is read back.
 */
export async function followOnDelete(
  site: Site,
  mapper: Mapper,
  deleted: readonly ObjectState[],
  knowledge: Knowledge,
): Promise<void> {
  const { backend, objects, link, effects } = site;
  const doubtful = new Set<ObjectState>();
  const entered = new Set<ForeignKey>();
  const losses = [{ mapper, deleted, knowledge }];
  for (const loss of losses) {
    for (const key of actingKeys(backend, loss.mapper)) {
      const gone = new Set(
        loss.deleted.map((state) => keyOfValues(key.targets.map(({ index }) => effects.valueOf(state, index)))),
      );
      const isSure = !loss.deleted.some((state) => key.targets.some(({ index }) => state.stored(index) === undefined));
      const hit: ObjectState[] = [];
      for (const child of loadedAt(site, key.child)) {
        const values = key.fields.map(({ index }) => effects.valueOf(child, index));
        if (values.includes(null)) continue;
        if (values.includes(undefined) || !isSure) doubtful.add(child);
        else if (gone.has(keyOfValues(values))) hit.push(child);
        else if (
          loss.knowledge === 'some' ||
          (loss.knowledge === 'loaded' && objects.findParents(key, values, link.id).length === 0)
        )
          doubtful.add(child);
      }
      if (key.onDelete === 'set null') {
        for (const child of hit) for (const field of key.fields) effects.stage(child, field, null, false);
      } else if (hit.length > 0 || !entered.has(key)) {
        for (const child of hit) effects.deleted.add(child);
        losses.push({ mapper: key.child, deleted: hit, knowledge: 'some' });
        effects.touches.push({ mapper: key.child, kind: 'delete', synchronized: true });
      }
      entered.add(key);
    }
  }
  const nulled = (child: Mapper) => child.foreignKeys.flatMap((key) => (key.onDelete === 'set null' ? key.fields : []));
  await readBack(
    link,
    [...doubtful].filter((state) => !effects.deleted.has(state)),
    nulled,
    effects,
  );
}
