import { existsSync } from 'node:fs';
import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { inspect } from 'node:util';
import type { MoveOptions, MoveReport } from '../shards/admin/move-types.js';
import type { Status } from '../shards/admin/status.js';
import { keyAsText } from '../shards/choosers/keys.js';
import type { Project } from './config.js';
import { table } from './output.js';
import { type Flag, type Usage, UsageError } from './usage.js';

export interface Call extends Project {
  readonly args: readonly string[];
  readonly flags: Readonly<Partial<Record<Flag, string | boolean>>>;
  readonly signal: AbortSignal;
  progress(stage: string, detail?: string): void;
}

export interface Outcome {
  /** What `--json` prints. */
  readonly result: unknown;
  readonly text: string;
  readonly needsAttention?: boolean;
}

export interface Command extends Usage {
  run(call: Call): Promise<Outcome>;
}

const lines = (...parts: readonly (string | false | undefined)[]): string => parts.filter(Boolean).join('\n');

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

function statusText({ shards, move }: Status): string {
  const total = (rows: Readonly<Record<string, number>>) => Object.values(rows).reduce((sum, count) => sum + count, 0);
  const names = [...new Set(shards.flatMap(({ migrations }) => migrations.map(({ name }) => name)))];
  const tables = [...new Set(shards.flatMap(({ rows }) => Object.keys(rows)))];
  const ids = shards.map(({ shard }) => shard);
  return [
    table(
      ['shard', 'engine', 'state', 'buckets', 'version', 'rows', 'largest tenants (rows)'],
      shards.map((own) => [
        own.shard + (own.isHome ? ' (home)' : ''),
        own.engine,
        own.state,
        own.buckets,
        own.version,
        total(own.rows),
        own.largestTenants.map(({ key, rows }) => `${keyAsText(key)} (${rows})`).join(', '),
      ]),
    ),
    tables.length > 0 &&
      table(
        ['table', ...ids],
        tables.map((name) => [name, ...shards.map(({ rows }) => rows[name])]),
      ),
    names.length > 0 &&
      table(
        ['migration', ...ids],
        names.map((name) => [
          name,
          ...shards.map(({ migrations }) => migrations.find((own) => own.name === name)?.state),
        ]),
      ),
    move &&
      `A ${move.name} is under way or has stopped (${move.phase}${move.from ? `, ${move.from} -> ${move.to}` : ''}). If it has stopped, run it again, or run cancel-move.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}

async function generate({ cluster, migrations, folder, args: [name], flags }: Call): Promise<Outcome> {
  if (!/^[\w-]+$/.test(name)) throw new UsageError("A migration's name takes letters, digits, '_' and '-'.");
  const { steps, notes } = await cluster.generateMigration(
    folder === undefined || existsSync(folder) ? migrations : [],
  );
  if (steps.length === 0)
    return {
      result: { file: null, steps, notes },
      text: lines('No step is needed.', ...notes),
      needsAttention: notes.length > 0,
    };
  const shown = inspect({ steps }, { depth: null, maxArrayLength: null, maxStringLength: null, breakLength: 110 });
  const source = `${notes.map((note) => `// ${note.replace(/\s/g, ' ')}\n`).join('')}/** @type {Pick<import('shardwise').Migration, 'steps'>} */\nexport default ${shown};\n`;
  if (flags['dry-run'] || folder === undefined) return { result: { file: null, steps, notes }, text: source };
  // Names decide the order, so a new one must come last even if the last was made in this second or by a fast clock.
  const last = Math.max(
    0,
    ...(await readdir(folder).catch(() => [])).map((own) => Number(/^\d{14}/.exec(own)?.[0] ?? 0)),
  );
  const file = join(
    folder,
    `${Math.max(last + 1, Number(new Date().toISOString().replace(/\D/g, '').slice(0, 14)))}_${name}.mjs`,
  );
  await mkdir(folder, { recursive: true });
  await writeFile(file, source, { flag: 'wx' });
  return {
    result: { file, steps, notes },
    text: lines(`Wrote ${relative('.', file)}, with ${steps.length} step(s).`, ...notes),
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
      return { result, text: lines(...done) || 'Every shard is up to date.' };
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
