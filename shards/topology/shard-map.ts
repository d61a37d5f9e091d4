import { randomUUID } from 'node:crypto';
import { TopologyError } from '../../lib/errors.js';
import type { ChooserKind } from '../choosers/chooser.js';
import { BUCKET_COUNT } from '../choosers/keys.js';

/** A shard's slot is part of every id that it hands out, so there are only so many. */
export const SLOT_COUNT = 1024;

export interface Member {
  readonly id: string;
  readonly slot: number;
  /** False until its tables are there. */
  readonly joined: boolean;
}

/** The cluster as its databases record it. Every shard has a copy, so that any one can tell a new process. */
export interface ShardMap {
  readonly cluster: string;
  readonly version: number;
  readonly home: string;
  readonly chooser: ChooserKind;
  readonly members: readonly Member[];
  /** Slots are never used again, since ids from them may live on. */
  readonly nextSlot: number;
  /** Added to every block of ids, to keep clear of the ids that were there before the cluster. */
  readonly firstBlock: number;
  /** The slot of the shard that has each bucket. */
  readonly buckets: readonly number[];
}

export function firstMap(ids: readonly string[], home: string, chooser: ChooserKind, firstBlock: number): ShardMap {
  const buckets = Array.from({ length: BUCKET_COUNT }, (_, bucket) => bucket % ids.length);
  return withMembers(
    { cluster: randomUUID(), version: 0, home, chooser, members: [], nextSlot: 0, firstBlock, buckets },
    ids,
  );
}

/** New members own no bucket, so no key moves. */
export function withMembers(map: ShardMap, ids: readonly string[]): ShardMap {
  const added = ids
    .filter((id) => !map.members.some((member) => member.id === id))
    .map((id, i) => ({ id, slot: map.nextSlot + i, joined: false }));
  if (added.length === 0) return map;
  if (map.nextSlot + added.length > SLOT_COUNT)
    throw new TopologyError(`A cluster can have had at most ${SLOT_COUNT} shards.`);
  return {
    ...map,
    version: map.version + 1,
    members: [...map.members, ...added],
    nextSlot: map.nextSlot + added.length,
  };
}

export function withJoined(map: ShardMap, ids: readonly string[]): ShardMap {
  if (map.members.every((member) => member.joined || !ids.includes(member.id))) return map;
  return {
    ...map,
    version: map.version + 1,
    members: map.members.map((member) => (ids.includes(member.id) ? { ...member, joined: true } : member)),
  };
}

/** The members that may hold rows of sharded entities. */
export function holders(map: ShardMap): Member[] {
  const owning = new Set(map.buckets);
  return map.members.filter((member) => owning.has(member.slot) || (member.joined && map.chooser !== 'hash'));
}
