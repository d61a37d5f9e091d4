// The names of prepared branches outlive a process, so no release may change how they read.
import { crypto } from '../../lib/crypto.js';
import { preparedText } from '../prepared.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { readApart } from './transaction.js';

/** One shard's prepared part of a commit. */
export interface Branch {
  readonly name: string;
  readonly commitId: string;
  readonly shard: Shard;
  /** The slot of the shard with the decision. An XA branch is named before that is known. */
  readonly deciderSlot: number | undefined;
}

const prefixOf = ({ map }: Layout): string => `sw${map.cluster.replaceAll('-', '').slice(-16)}`;

export const newCommitId = (): string => crypto().randomBytes(16).toString('hex');

/** At most 61 characters, none of which needs an escape. */
export function branchName(layout: Layout, commitId: string, shard: Shard, decider?: Shard): string {
  return [prefixOf(layout), commitId, layout.slotOf(shard), ...(decider ? [layout.slotOf(decider)] : [])].join('_');
}

/** A server also lists the branches of other shards, clusters and programs, for which this gives nothing. */
function readBranch(layout: Layout, shard: Shard, name: string): Branch[] {
  const [, prefix, commitId, slot, decider] = /^(sw[0-9a-f]{16})_([0-9a-f]{32})_(\d+)(?:_(\d+))?$/.exec(name) ?? [];
  if (prefix !== prefixOf(layout) || Number(slot) !== layout.slotOf(shard)) return [];
  return [{ name, commitId, shard, deciderSlot: decider === undefined ? undefined : Number(decider) }];
}

export async function preparedOn(layout: Layout, shard: Shard): Promise<Branch[]> {
  const listing = shard.dialect.preparedBranches;
  const rows = listing ? (await readApart(shard, preparedText(listing.sql, 'internal'))).rows : [];
  return rows.flatMap((row) => readBranch(layout, shard, String(row[listing?.column ?? 0])));
}
