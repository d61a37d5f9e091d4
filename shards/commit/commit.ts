import { setTimeout } from 'node:timers/promises';
import {
  CommitInDoubtError,
  PartialCommitError,
  ShardUnavailableError,
  UnsupportedQueryError,
} from '../../lib/errors.js';
import { ignore, settleAll } from '../../lib/support.js';
import type { Layout } from '../topology/layout.js';
import { branchName } from './names.js';
import { type CommitRecord, insertRecord, KEEP_RECORDS_MS, verdictOn } from './records.js';
import { settleApart, type Transaction } from './transaction.js';

/** With `'atomic'`, a commit that could end up partial is refused before anything commits. */
export type CommitMode = 'auto' | 'atomic';

export interface CommitSettings {
  readonly mode: CommitMode;
  readonly layout: Layout;
  readonly id: () => string;
  /** A branch may have been left prepared. */
  readonly leaveToRecovery: () => void;
}

const PAUSES_BEFORE_ASKING_MS = [0, 100, 400];

const idsOf = (transactions: readonly Transaction[]): string[] =>
  transactions.flatMap(({ written }) => Array.from(written, (shard) => shard.id));

function inDoubt({ shard }: Transaction, cause: unknown, remedy: string): CommitInDoubtError {
  return new CommitInDoubtError(
    `The connection to shard '${shard.id}' was lost during COMMIT, so the writes may or may not be there. ${remedy}`,
    { shard: shard.id, cause },
  );
}

type Ending = { readonly outcome: 'committed' } | { readonly outcome: 'failed' | 'unknown'; readonly cause: unknown };

/** Commits a transaction that holds the record. If the reply is lost, the record tells what happened. */
async function commitRecorded(transaction: Transaction, { id }: CommitRecord, startedAt: number): Promise<Ending> {
  try {
    await transaction.commit();
    return { outcome: 'committed' };
  } catch (cause) {
    if (!(cause instanceof ShardUnavailableError)) return { outcome: 'failed', cause };
    for (const pause of PAUSES_BEFORE_ASKING_MS) {
      await setTimeout(pause);
      const verdict = await verdictOn(transaction.shard, id).catch(ignore);
      if (verdict === 'committed') return { outcome: 'committed' };
      // A record that old may have been cleared.
      if (verdict === 'dead' && performance.now() - startedAt < KEEP_RECORDS_MS / 2)
        return { outcome: 'failed', cause };
      if (verdict) break;
    }
    return { outcome: 'unknown', cause };
  }
}

/** Once the outcome is decided, failing to finish a branch only delays it. */
async function finish(branches: readonly Transaction[], keep: boolean, settings: CommitSettings): Promise<void> {
  const settle = async (branch: Transaction) => {
    const name = branch.preparedAs;
    if (name === undefined) return branch.rollback();
    await branch
      .settle(name, keep)
      .catch(() => settleApart(branch.shard, name, keep))
      .catch(settings.leaveToRecovery);
    if (keep) branch.confirmClaims();
  };
  await Promise.all(branches.map(settle));
}

async function commitTogether(
  writers: readonly Transaction[],
  plain: readonly Transaction[],
  settings: CommitSettings,
): Promise<void> {
  const [decider = writers[0], ...followers] = plain;
  const branches = writers.filter((writer) => writer !== decider && !followers.includes(writer));
  const startedAt = performance.now();
  const record: CommitRecord = {
    id: settings.id(),
    decider: decider.shard.id,
    followers: followers.map(({ shard }) => shard.id),
    prepared: branches.map(({ shard }) => shard.id),
    createdAt: Date.now(),
  };
  try {
    // The records come before any prepare, which is what lets recovery tell a dead commit from a running one.
    await settleAll(
      [decider, ...followers].map((writer) => writer.run(writer.shard, insertRecord(writer.shard, record))),
    );
    await settleAll(
      branches.map((branch) => branch.prepare(branchName(settings.layout, record.id, branch.shard, decider.shard))),
    );
  } catch (error) {
    await decider.rollback();
    await finish(branches, false, settings);
    throw error;
  }

  const decision = await commitRecorded(decider, record, startedAt);
  if (decision.outcome === 'unknown') {
    for (const branch of branches) branch.abandon();
    settings.leaveToRecovery();
    throw inDoubt(decider, decision.cause, 'Call cluster.recover() once it is back, and look before you repeat them.');
  }
  if (decision.outcome === 'failed') {
    await finish(branches, false, settings);
    throw decision.cause;
  }

  const missed = new Map<Transaction, unknown>();
  for (const follower of followers) {
    const ending = await commitRecorded(follower, record, startedAt);
    if (ending.outcome !== 'committed') missed.set(follower, ending.cause);
  }
  await finish(branches, true, settings);
  for (const [{ shard }, cause] of missed) {
    const committed = writers.filter((writer) => !missed.has(writer));
    throw new PartialCommitError(idsOf(committed), idsOf([...missed.keys()]), { shard: shard.id, cause });
  }
}

/** Commits a session's transactions. Those that only read come first, since one may yet fail to serialize. */
export async function commitAll(transactions: readonly Transaction[], settings: CommitSettings): Promise<void> {
  const writers = transactions.filter(({ written }) => written.size > 0);
  const plain = writers.filter(({ canPrepare }) => !canPrepare);
  if (settings.mode === 'atomic' && plain.length > 1) {
    throw new UnsupportedQueryError(
      `The transaction wrote to ${idsOf(plain).join(', ')}, which cannot prepare, and so cannot commit as one. Nothing was committed. Keep to one of them, or use commit: 'auto'.`,
    );
  }
  for (const reader of transactions) if (!writers.includes(reader)) await reader.commit();
  if (writers.length > 1) return commitTogether(writers, plain, settings);
  if (writers.length > 0) await commitAlone(writers[0], () => writers[0].commit());
}

/** No record tells what became of a plain commit whose reply is lost. */
export function commitAlone<T>(writer: Transaction, commit: () => Promise<T>): Promise<T> {
  return commit().catch((cause) => {
    throw cause instanceof ShardUnavailableError ? inDoubt(writer, cause, 'Look before you repeat them.') : cause;
  });
}
