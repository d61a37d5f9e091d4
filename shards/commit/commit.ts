import {
  CommitInDoubtError,
  PartialCommitError,
  ShardUnavailableError,
  UnsupportedQueryError,
} from '../../lib/errors.js';
import type { Transaction } from './transaction.js';

/** With `'atomic'`, a commit that could end up partial is refused before anything commits. */
export type CommitMode = 'auto' | 'atomic';

const idsOf = (transactions: readonly Transaction[]): string[] =>
  transactions.flatMap(({ written }) => Array.from(written, (shard) => shard.id));

/** Commits the transactions that wrote, in order. Those that only read come first, since one may yet fail to serialize. */
export async function commitAll(transactions: readonly Transaction[], mode: CommitMode): Promise<void> {
  const writers = transactions.filter(({ written }) => written.size > 0);
  if (mode === 'atomic' && writers.length > 1) {
    throw new UnsupportedQueryError(
      `The transaction wrote to ${idsOf(writers).join(', ')}, which cannot commit as one. Nothing was committed. Keep to one shard, or use commit: 'auto'.`,
    );
  }
  for (const reader of transactions) if (!writers.includes(reader)) await reader.commit();
  for (const [i, writer] of writers.entries()) {
    try {
      await writer.commit();
    } catch (cause) {
      const shard = writer.shard.id;
      if (i > 0) throw new PartialCommitError(idsOf(writers.slice(0, i)), idsOf(writers.slice(i)), { shard, cause });
      if (!(cause instanceof ShardUnavailableError)) throw cause;
      throw new CommitInDoubtError(
        `The connection to shard '${shard}' was lost during COMMIT, so its writes may or may not be there. Look before you repeat them.`,
        { shard, cause },
      );
    }
  }
}
