import { DatabaseError, InvalidValueError, ShardUnavailableError } from '../../lib/errors.js';
import { fanOut } from '../../lib/fan-out.js';
import type { Migration } from '../../lib/schema/steps.js';
import { columnsOf, derivedFrom, numbered, selectNode } from '../../lib/sql/nodes.js';
import { isSharded, shardKeyColumn, type Table } from '../../lib/sql/table.js';
import type { Expr, Query } from '../../lib/sql/tree.js';
import { checkOptions, groupBy } from '../../lib/support.js';
import { INTEGER } from '../../lib/values/types.js';
import { apartOn } from '../commit/transaction.js';
import { type Migrations, readMigrations } from '../migrations/files.js';
import { readHistory, type Standing, standingOf } from '../migrations/history.js';
import { keysAmong, withoutKeys } from '../moves/row-filters.js';
import { rowsByKey } from '../rows/census.js';
import { countRows, rowsOf } from '../rows/scan.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { checkRecord, listTables } from '../topology/records.js';
import { tablesOn } from '../topology/schema.js';
import type { Phase, ShardMap } from '../topology/shard-map.js';

/** One shard in `cluster.status`. */
export interface ShardStatus {
  readonly shard: string;
  readonly engine: string;
  /** `'new'` is configured and has not joined. An `'unreachable'` one has no figures. */
  readonly state: 'member' | 'new' | 'drained' | 'unreachable';
  readonly isHome: boolean;
  /** How many of the hash chooser's 4,096 it owns. */
  readonly buckets: number | undefined;
  /** The last migration that it has taken whole. */
  readonly version: string | undefined;
  /** Those that it has begun, and then the others that were given. */
  readonly migrations: readonly { readonly name: string; readonly state: Standing }[];
  /** By table. */
  readonly rows: Readonly<Record<string, number>>;
  readonly largestTenants: readonly { readonly key: unknown; readonly rows: number }[];
}

/** What `cluster.status` resolves to. */
export interface Status {
  readonly shards: readonly ShardStatus[];
  /** A move that is under way or has stopped. */
  readonly move:
    | { readonly name: string; readonly phase: Phase | 'waiting'; readonly from?: string; readonly to?: string }
    | undefined;
}

/** Options of `cluster.status`. */
export interface StatusOptions {
  /** With them, each shard also lists those that are pending or have been changed. */
  readonly migrations?: Migrations;
  /** How many of each shard's largest tenants to list. The default is 5, and 0 spares the counting. */
  readonly tenants?: number;
}

function largest(tables: readonly Table[], limit: number): Query {
  const branches = tables.map(rowsByKey);
  const from = derivedFrom(branches.length === 1 ? branches[0] : { kind: 'set', op: 'unionAll', branches });
  const [key, counted] = columnsOf(from);
  const rows: Expr = { kind: 'aggregate', type: INTEGER, fn: 'sum', args: [counted], distinct: false };
  const orderBy = [
    { expr: rows, descending: true, nullsFirst: false },
    { expr: key, descending: false, nullsFirst: true },
  ];
  return selectNode({ columns: numbered([key, rows]), from, groupBy: [key], orderBy, limit });
}

async function figuresOf(
  { catalog }: Runtime,
  layout: Layout | undefined,
  shard: Shard,
  isHome: boolean,
  most: number,
): Promise<Pick<ShardStatus, 'rows' | 'largestTenants'>> {
  const there = await listTables(shard, apartOn(shard));
  const isThere = ({ name, placement }: Table): boolean =>
    there.has(name.toLowerCase()) && (placement.kind !== 'parent' || isThere(placement.foreignKey.target));
  const tables = tablesOn(catalog, isHome).filter(isThere);
  const moving = layout?.moving?.hiddenOn === shard.id ? layout.moving : undefined;
  const rows: [string, number][] = [];
  for (const table of tables)
    rows.push([
      table.name,
      (await countRows(shard, table)) -
        (moving && isSharded(table) ? await countRows(shard, table, keysAmong(moving.round.keys)) : 0),
    ]);
  const tenants: { key: unknown; rows: number }[] = [];
  for (const same of most > 0
    ? groupBy(tables.filter(isSharded), (table) => shardKeyColumn(table)?.type.name).values()
    : []) {
    const query = largest(same, most);
    // Before a migration, a table may lack the columns that say whose its rows are.
    const found = await rowsOf(shard, moving ? withoutKeys(query, moving.listFor) : query).catch((error) =>
      error instanceof DatabaseError ? [] : Promise.reject(error),
    );
    for (const [key, count] of found) tenants.push({ key, rows: count as number });
  }
  return { rows: Object.fromEntries(rows), largestTenants: tenants.sort((a, b) => b.rows - a.rows).slice(0, most) };
}

async function versionsOf(
  shard: Shard,
  migrations: readonly Migration[],
): Promise<Pick<ShardStatus, 'version' | 'migrations'>> {
  const history = await readHistory(shard);
  const states = new Map<string, Standing>(
    Array.from(history, ([name, { done, steps }]) => [name, done === steps ? 'applied' : 'partial']),
  );
  const version = [...states].findLast(([, state]) => state === 'applied')?.[0];
  for (const migration of migrations) states.set(migration.name, standingOf(history, migration));
  return { version, migrations: Array.from(states, ([name, state]) => ({ name, state })) };
}

export async function status(runtime: Runtime, options: StatusOptions): Promise<Status> {
  checkOptions(options, ['migrations', 'tenants'], 'status()', InvalidValueError);
  const { tenants = 5 } = options;
  if (!Number.isSafeInteger(tenants) || tenants < 0)
    throw new InvalidValueError('The option tenants of status() takes a whole number that is not negative.');
  const { topology, concurrency } = runtime;
  topology.checkOpen();
  const migrations = await readMigrations(options.migrations ?? []);
  const all = [...topology.shards.values()];
  const down = new Set<Shard>();
  let map: ShardMap | undefined;
  await fanOut(all, concurrency, async (shard) => {
    const record = await topology
      .readRecord(shard)
      .catch((error) => (error instanceof ShardUnavailableError ? void down.add(shard) : Promise.reject(error)));
    if (record) checkRecord(shard, record, map?.cluster);
    if (record && record.map.version > (map?.version ?? 0)) map = record.map;
  });
  const layout = map && topology.adopt(map);
  const shards = await fanOut(all, concurrency, async (shard): Promise<ShardStatus> => {
    const member = layout?.recordOf(shard.id);
    const isHome = shard === (layout?.home ?? topology.defaultHome);
    const buckets =
      layout?.map.chooser === 'hash' ? layout.map.buckets.filter((slot) => slot === member?.slot).length : undefined;
    const known = { shard: shard.id, engine: shard.engine.name, isHome, buckets };
    if (down.has(shard))
      return { ...known, state: 'unreachable', version: undefined, migrations: [], rows: {}, largestTenants: [] };
    const state = member?.drained ? 'drained' : member?.joined ? 'member' : 'new';
    return {
      ...known,
      state,
      ...(await versionsOf(shard, migrations)),
      ...(await figuresOf(runtime, layout, shard, isHome, tenants)),
    };
  });
  const { operation } = layout?.map ?? {};
  const round = operation?.round;
  return {
    shards,
    move: operation && {
      name: operation.name,
      ...(round ? { phase: round.phase, from: round.from, to: round.to } : { phase: 'waiting' }),
    },
  };
}
