import type { MoveOptions, MoveReport } from '../shards/admin/move-types.js';
import { keyAsText } from '../shards/choosers/keys.js';
import type { Call, Command, Outcome } from './command.js';
import { generate } from './generate.js';
import { lines, table } from './output.js';
import { statusText } from './status.js';
import { UsageError } from './usage.js';

function moveOptions({ flags, signal, progress }: Call): MoveOptions {
  return {
    signal,
    dryRun: flags['dry-run'] === true,
    onProgress: ({ phase, from, to, rows, totalRows }) =>
      phase === 'waiting'
        ? progress('waiting for the leases of other processes')
        : progress(`${phase} ${from} -> ${to}`, `${rows} of ${totalRows} rows copied`),
  };
}

function moved(result: MoveReport): Outcome {
  const { dryRun, moves, leftBehind } = result;
  const listing = table(
    ['from', 'to', 'keys', 'buckets', 'rows'],
    moves.map(({ from, to, keys, buckets, rows }) => [from, to, keys, buckets, rows]),
  );
  const left = leftBehind.map(
    ({ shard, table: name, rows }) =>
      `${rows} row(s) of ${name} belong to none of the keys of '${shard}' and are still there. Run verify.`,
  );
  return {
    result,
    text: lines(moves.length === 0 ? 'Nothing to move.' : `${dryRun ? 'Would move' : 'Moved'}:\n${listing}`, ...left),
    needsAttention: left.length > 0,
  };
}

export const COMMANDS: Readonly<Record<string, Command>> = {
  status: {
    about: 'Show each shard with its migrations, rows and largest tenants',
    flags: ['tenants'],
    async run({ cluster, migrations, flags: { tenants = '5' } }) {
      if (!/^\d+$/.test(String(tenants))) throw new UsageError('--tenants takes a whole number.');
      const result = await cluster.status({ migrations, tenants: Number(tenants) });
      return {
        result,
        text: statusText(result),
        needsAttention: result.shards.some(({ state }) => state === 'unreachable'),
      };
    },
  },
  health: {
    about: 'Check that each shard and replica answers',
    async run({ cluster }) {
      const result = await cluster.health();
      const rows = result.shards.flatMap(({ shard, engine, replicas, ...own }) =>
        [own, ...replicas].map(({ ms, error }, i) => [
          i === 0 ? shard : `${shard} replica ${i}`,
          engine,
          ms.toFixed(0),
          error?.message ?? 'ok',
        ]),
      );
      return { result, text: table(['shard', 'engine', 'ms', 'state'], rows), needsAttention: !result.ok };
    },
  },
  verify: {
    about: 'Look for drift from the entities, misplaced rows and copies that differ',
    async run({ cluster, signal, progress }) {
      const result = await cluster.verify({
        signal,
        onProgress: ({ shard, table: name }) => progress(`verifying ${shard}`, name),
      });
      const found = result.problems.map(
        ({ shard, kind, message, keys }) =>
          `${shard} [${kind}] ${message}${keys ? ` Keys: ${keys.map(keyAsText).join(', ')}` : ''}`,
      );
      return { result, text: result.ok ? 'No problems.' : lines(...found), needsAttention: !result.ok };
    },
  },
  'create-schema': {
    about: 'Create missing tables from the entities, and let new shards join',
    async run({ cluster }) {
      await cluster.createSchema();
      return { result: { ok: true }, text: 'Every shard has its tables.' };
    },
  },
  generate: {
    about: 'Write a migration from the difference between the entities and the shards',
    args: ['name'],
    flags: ['dry-run'],
    run: generate,
  },
  migrate: {
    about: 'Apply pending migrations to every shard, and let new shards join',
    flags: ['dry-run', 'allow-data-loss'],
    async run({ cluster, migrations, flags, signal, progress }) {
      const result = await cluster.migrate(migrations, {
        signal,
        dryRun: flags['dry-run'] === true,
        allowDataLoss: flags['allow-data-loss'] === true,
        onProgress: ({ shard, migration, step, steps }) =>
          progress(`${migration} on ${shard}`, `step ${step} of ${steps}`),
      });
      const done = result.applied.map(
        ({ shard, migration }) => `${result.dryRun ? 'Would apply' : 'Applied'} ${migration} on ${shard}.`,
      );
      const idle =
        Array.isArray(migrations) && migrations.length === 0
          ? "There are no migrations. Write the first with 'shardwise generate <name>', or use 'shardwise create-schema'."
          : 'Every shard is up to date.';
      return { result, text: lines(...done) || idle };
    },
  },
  locate: {
    about: 'Show the shard that a key is written to',
    args: ['key'],
    async run({ cluster, args: [key] }) {
      const shard = await cluster.locate(cluster.parseKey(key));
      return { result: { key, shard }, text: shard };
    },
  },
  'move-key': {
    about: "Move one key's rows to a shard",
    args: ['key', 'shard'],
    flags: ['dry-run'],
    run: async (call) =>
      moved(await call.cluster.moveKey(call.cluster.parseKey(call.args[0]), call.args[1], moveOptions(call))),
  },
  rebalance: {
    about: 'Let new shards join, and give each shard an even share of the keys',
    flags: ['dry-run'],
    run: async (call) => moved(await call.cluster.rebalance(moveOptions(call))),
  },
  drain: {
    about: 'Move every key off a shard',
    args: ['shard'],
    flags: ['dry-run'],
    run: async (call) => moved(await call.cluster.drain(call.args[0], moveOptions(call))),
  },
  'cancel-move': {
    about: 'End a move that was cut short, undoing its unfinished copy',
    async run(call) {
      const { signal, onProgress } = moveOptions(call);
      await call.cluster.cancelMove({ signal, onProgress });
      return { result: { ok: true }, text: 'No move is under way.' };
    },
  },
  recover: {
    about: 'Settle the commits of dead processes',
    async run({ cluster }) {
      const result = await cluster.recover();
      const partial = result.partial.map(
        ({ id, committed, uncommitted }) =>
          `The commit ${id} reached ${committed.join(', ')} and not ${uncommitted.join(', ')}.`,
      );
      return {
        result,
        text: lines(`Completed ${result.committed} commit(s), and undid ${result.rolledBack}.`, ...partial),
        needsAttention: partial.length > 0,
      };
    },
  },
};
