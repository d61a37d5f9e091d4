import { crypto } from '../../lib/crypto.js';
import { TopologyError } from '../../lib/errors.js';
import type { ChooserKind } from '../choosers/chooser.js';
import { BUCKET_COUNT } from '../choosers/keys.js';

/** A shard's slot is part of every id that it hands out, so there are only so many. */
export const SLOT_COUNT = 1024;
export const DEFAULT_LEASE_MS = 5000;

export interface Member {
  readonly id: string;
  readonly slot: number;
  /** False until its tables are there. */
  readonly joined: boolean;
  /** It was added to a cluster that was already there. */
  readonly late?: boolean;
  /** It may hold sharded rows, whatever it owns. */
  readonly holds?: boolean;
  /** It is given no keys. */
  readonly drained?: boolean;
  /** The version in which a round that it had a part in last made a step. */
  readonly touched?: number;
  /** The version in which such a round last named keys to move. */
  readonly frozen?: number;
}

/**
 * | phase     | owner  | writes wait | holds hidden rows |
 * | freezing  | `from` | yes         |                   |
 * | copying   | `from` | yes         | `to`              |
 * | switched  | `to`   | yes         | `from`            |
 * | cleaning  | `to`   |             | `from`            |
 * | undoing   | `from` |             | `to`              |
 */
export type Phase = 'freezing' | 'copying' | 'switched' | 'cleaning' | 'undoing';

/** Keys on their way from one shard to another. */
export interface Round {
  readonly from: string;
  readonly to: string;
  readonly phase: Phase;
  /** Every key of these buckets that `from` owns is part of it, unless it is pinned. */
  readonly buckets: readonly number[];
  /** As text. From `'copying'` on, these are all that have rows, each in every spelling that a row has. */
  readonly keys: readonly string[];
}

/** A `moveKey`, `rebalance` or `drain` that has not ended. Its shards give no leases. */
export interface Operation {
  readonly name: string;
  /** The one run that may change these shards. */
  readonly mover: string;
  readonly shards: readonly string[];
  /** The longest lease that one of them may have given before. */
  readonly waitMs: number;
  readonly round?: Round | undefined;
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
  /** Normalised keys that are not where their bucket is, each with its shard's slot. */
  readonly pins?: readonly (readonly [string, number])[];
  /** The longest that a process may rely on what a shard last said. */
  readonly leaseMs?: number;
  /** How many operations have begun. In one of them a key moves at most once. */
  readonly operations?: number;
  /** How many rounds have changed owners. */
  readonly switches?: number;
  readonly operation?: Operation | undefined;
}

export function firstMap(ids: readonly string[], home: string, chooser: ChooserKind): ShardMap {
  return {
    cluster: crypto().randomUUID(),
    version: 1,
    home,
    chooser,
    members: newMembers(ids, 0),
    nextSlot: ids.length,
    firstBlock: 0,
    buckets: Array.from({ length: BUCKET_COUNT }, (_, bucket) => bucket % ids.length),
  };
}

function newMembers(ids: readonly string[], firstSlot: number): Member[] {
  if (firstSlot + ids.length > SLOT_COUNT)
    throw new TopologyError(`A cluster can have had at most ${SLOT_COUNT} shards.`);
  return ids.map((id, i) => ({ id, slot: firstSlot + i, joined: false }));
}

/** New members own no bucket, so no key moves. */
export function withMembers(map: ShardMap, ids: readonly string[]): ShardMap {
  const added = newMembers(
    ids.filter((id) => !map.members.some((member) => member.id === id)),
    map.nextSlot,
  ).map((member) => ({ ...member, late: true }));
  return added.length === 0
    ? map
    : { ...map, members: [...map.members, ...added], nextSlot: map.nextSlot + added.length };
}

export function withChangedMembers(map: ShardMap, ids: readonly string[], change: Partial<Member>): ShardMap {
  if (ids.length === 0) return map;
  return {
    ...map,
    members: map.members.map((member) => (ids.includes(member.id) ? { ...member, ...change } : member)),
  };
}

/** A shard that is being given the replicated tables, or was when its process died. */
export const isJoining = ({ joined, drained }: Member): boolean => !joined && !drained;

/** The members that may hold rows of sharded entities. */
export function holders(map: ShardMap, chooser: ChooserKind): Member[] {
  const owning = new Set(map.buckets);
  return map.members.filter(
    ({ slot, joined, holds, drained }) => holds || owning.has(slot) || (joined && !drained && chooser !== 'hash'),
  );
}

/** A drained shard that the cluster no longer needs. */
export const isRetired = ({ id, drained, holds }: Member, home: string): boolean =>
  drained === true && !holds && id !== home;
