import { setTimeout } from 'node:timers/promises';
import { throwIfAborted } from '../../lib/engines/failures.js';
import { InvalidValueError } from '../../lib/errors.js';
import { shardKeyOf } from '../../lib/query/tenancy.js';
import { isNull } from '../../lib/sql/nodes.js';
import { isSharded, type Table } from '../../lib/sql/table.js';
import { checkOptions } from '../../lib/support.js';
import { normalizeKey } from '../choosers/keys.js';
import { driftOn } from '../migrations/drift.js';
import { Router } from '../routing/router.js';
import { rowsByKey } from '../rows/census.js';
import { agree, checksum, countRows, scan } from '../rows/scan.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { survey } from '../topology/schema.js';
import { describeShard } from './describe.js';
import { checkRunOptions } from './run-options.js';

/** One thing that `cluster.verify` found. */
export interface Problem {
  /**
   * `'schema'` is drift from the entities, `'misplaced'` rows on another shard than their key's or their home
   * table's, `'orphaned'` rows that have lost their `shardWith` parent, `'copies'` a replicated table that differs from
   * the home shard's, and `'topology'` a shard that has not joined or a move that has not ended.
   */
  readonly kind: 'schema' | 'misplaced' | 'orphaned' | 'copies' | 'topology';
  readonly shard: string;
  readonly table?: string;
  readonly rows?: number;
  /** Some of the keys of misplaced rows. */
  readonly keys?: readonly unknown[];
  readonly message: string;
}

/** What `cluster.verify` resolves to. */
export interface Verification {
  readonly ok: boolean;
  readonly problems: readonly Problem[];
}

/** Options of `cluster.verify`. */
export interface VerifyOptions {
  /** Called before each table of each shard is read. */
  readonly onProgress?: (progress: { readonly shard: string; readonly table: string }) => unknown;
  readonly signal?: AbortSignal;
}

const SAMPLE_KEYS = 10;
/** Copies differ for a moment while a write is on its way to them all. */
const PAUSES_BEFORE_COMPARING_MS = [0, 50, 250];

async function misplaced(runtime: Runtime, layout: Layout, shard: Shard, table: Table): Promise<Problem[]> {
  const keys: unknown[] = [];
  let rows = 0;
  for await (const batch of runtime.chooser.shardForInstance ? [] : scan(shard, rowsByKey(table))) {
    const owners = await new Router(runtime, layout).shardsOfKeys(batch.map(([key]) => key));
    for (const [i, [key, count]] of batch.entries()) {
      if (owners[i] === shard || (layout.moving?.hiddenOn === shard.id && layout.moving.ownerOf(normalizeKey(key))))
        continue;
      rows += count as number;
      if (keys.length < SAMPLE_KEYS) keys.push(key);
    }
  }
  const message = `${rows} row(s) of ${table.name} are on the wrong shard: their keys belong elsewhere, so routed statements miss them.`;
  return rows === 0 ? [] : [{ kind: 'misplaced', shard: shard.id, table: table.name, rows, keys, message }];
}

async function awayFromHome(home: Shard, shard: Shard, table: Table): Promise<Problem[]> {
  const rows = await countRows(shard, table);
  const message = `${rows} row(s) of ${table.name} are on the wrong shard: the table is read only on the home shard '${home.id}', so every statement misses them.`;
  return rows === 0 ? [] : [{ kind: 'misplaced', shard: shard.id, table: table.name, rows, message }];
}

async function orphaned(shard: Shard, table: Table): Promise<Problem[]> {
  const rows =
    table.placement.kind === 'parent' ? await countRows(shard, table, (from) => isNull(shardKeyOf(from))) : 0;
  const message = `${rows} row(s) of ${table.name} have no parent, so they belong to no key and no move takes them. Give them one, or delete them.`;
  return rows === 0 ? [] : [{ kind: 'orphaned', shard: shard.id, table: table.name, rows, message }];
}

async function differing(home: Shard, shard: Shard, table: Table): Promise<Problem[]> {
  let counts = '';
  for (const pause of PAUSES_BEFORE_COMPARING_MS) {
    await setTimeout(pause);
    const [original, copy] = [await checksum(home, table), await checksum(shard, table)];
    if (agree(original, copy)) return [];
    counts = `${copy.rows} and ${original.rows} rows`;
  }
  return [
    {
      kind: 'copies',
      shard: shard.id,
      table: table.name,
      message: `The copy of ${table.name} differs from that on the home shard '${home.id}' (${counts}).`,
    },
  ];
}

/** A table's rows are read through its parents. */
const readsAny = (table: Table, names: ReadonlySet<string>): boolean =>
  names.has(table.name) || (table.placement.kind === 'parent' && readsAny(table.placement.foreignKey.target, names));

async function look(
  runtime: Runtime,
  { onProgress, signal }: VerifyOptions,
): Promise<{ problems: Problem[]; version: number | undefined }> {
  const { topology, catalog } = runtime;
  const { layout: recorded } = await survey(topology);
  const layout = recorded && topology.adopt(recorded.map);
  const home = layout?.home ?? topology.defaultHome;
  const problems: Problem[] = [];
  const { operation } = layout?.map ?? {};
  if (operation)
    problems.push({
      kind: 'topology',
      shard: operation.round?.from ?? home.id,
      message: `A ${operation.name}() is under way or has stopped. If it has stopped, run it again, or call cancelMove().`,
    });
  const unreadableAtHome = new Set<string>();
  for (const shard of new Set([home, ...(layout?.holders ?? []), ...topology.shards.values()])) {
    const isUsed = layout?.current.includes(shard) && layout.recordOf(shard.id)?.joined;
    if (!isUsed && layout?.recordOf(shard.id)?.drained) continue;
    if (!isUsed)
      problems.push({
        kind: 'topology',
        shard: shard.id,
        message: `Shard '${shard.id}' has not joined the cluster. Run createSchema() or migrate().`,
      });
    const found = await describeShard(shard);
    const drift = driftOn(catalog, shard, shard === home, found);
    problems.push(...drift.map(({ table, message }): Problem => ({ kind: 'schema', shard: shard.id, table, message })));
    for (const table of shard === home ? [] : catalog.tables.filter(({ placement }) => placement.kind === 'home'))
      if (found.has(table.name.toLowerCase())) problems.push(...(await awayFromHome(home, shard, table)));
    const unreadable = new Set(drift.filter(({ hidesRows }) => hidesRows).map(({ table }) => table));
    if (shard === home) for (const name of unreadable) unreadableAtHome.add(name);
    if (!layout || !isUsed) continue;
    for (const table of catalog.tables.filter((own) => own.placement.kind !== 'home' && !readsAny(own, unreadable))) {
      await onProgress?.({ shard: shard.id, table: table.name });
      throwIfAborted(signal);
      if (isSharded(table))
        problems.push(...(await misplaced(runtime, layout, shard, table)), ...(await orphaned(shard, table)));
      else if (shard !== home && !unreadableAtHome.has(table.name))
        problems.push(...(await differing(home, shard, table)));
    }
  }
  return { problems, version: layout?.map.version };
}

export async function verify(runtime: Runtime, options: VerifyOptions): Promise<Verification> {
  checkOptions(options, ['onProgress', 'signal'], 'verify()', InvalidValueError);
  checkRunOptions(options, 'verify()');
  const { topology } = runtime;
  const { problems, version } = await look(runtime, options);
  const home = version === undefined ? undefined : (await topology.load()).home;
  if (!home || (await topology.refresh(home)).map.version === version) return { ok: problems.length === 0, problems };
  const message =
    'The shard map changed while the rows were read, so where they are could not be judged. Verify again.';
  return {
    ok: false,
    problems: [...problems.filter(({ kind }) => kind !== 'misplaced'), { kind: 'topology', shard: home.id, message }],
  };
}
