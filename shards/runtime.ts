import { Engine } from '../lib/engines/engine.js';
import { MappingError } from '../lib/errors.js';
import { Catalog } from '../lib/mapping/catalog.js';
import type { AnyEntity } from '../lib/mapping/entity-types.js';
import { checkHook, type ExecuteHook } from '../lib/session/hooks.js';
import type { TableColumn } from '../lib/sql/table.js';
import { checkOptions, ignore } from '../lib/support.js';
import { accept } from '../lib/values/accept.js';
import { copyValue } from '../lib/values/copy.js';
import { type Chooser, traitsOf } from './choosers/chooser.js';
import { hashChooser } from './choosers/hash.js';
import { keyFromText } from './choosers/keys.js';
import type { CommitMode } from './commit/commit.js';
import type { Connections } from './commit/connections.js';
import { Recovery } from './commit/recovery.js';
import { Directory } from './directory.js';
import { StatementEvents } from './events.js';
import { IdAllocator } from './ids.js';
import { Plans } from './planner/planner.js';
import { Replicas } from './replicas.js';
import { Shard } from './shard.js';
import { Templates } from './templates/templates.js';
import { DEFAULT_LEASE_MS } from './topology/shard-map.js';
import { Topology } from './topology/topology.js';

/** Options of `createCluster`. */
export interface ClusterOptions {
  /** Each shard's database, by its id. The id is recorded in the database, and must stay with it. */
  readonly shards: Readonly<Record<string, Engine>>;
  /** Every entity that sessions will use, subentities too. */
  readonly entities: readonly AnyEntity[];
  /** The default is `hashChooser()`. */
  readonly chooser?: Chooser;
  /** The shard for entities without a placement. The default is the first shard when the cluster is created. */
  readonly home?: string;
  /** They run before each session's own. */
  readonly hooks?: readonly ExecuteHook[];
  /** How many shards one statement asks at once. The default is 8. */
  readonly concurrency?: number;
  /** `'atomic'` refuses a commit that could end up on only some of its shards. The default is `'auto'`. */
  readonly commit?: CommitMode;
  /** The most rows that one step of a cross-shard plan may hold. The default is 1,000,000. */
  readonly maxMergeRows?: number;
  /** How long a process relies on the map without asking a shard, and so how long a move waits before it starts. The default is 5000. */
  readonly leaseMs?: number;
}

const KNOWN = ['shards', 'entities', 'chooser', 'home', 'hooks', 'concurrency', 'commit', 'maxMergeRows', 'leaseMs'];

function count(value: number | undefined, fallback: number, option: string): number {
  if (value === undefined) return fallback;
  if ((Number.isSafeInteger(value) && value > 0) || value === Infinity) return value;
  throw new MappingError(`The option ${option} of createCluster() takes a whole number above 0.`);
}

function checkShards(shards: unknown, named: readonly (string | undefined)[]): [string, Engine][] {
  const entries = typeof shards === 'object' && shards !== null && !Array.isArray(shards) ? Object.entries(shards) : [];
  if (entries.length === 0)
    throw new MappingError("createCluster() needs the option shards, with at least one: { a: sqlite('a.db') }.");
  for (const [id, engine] of entries) {
    if (!(engine instanceof Engine))
      throw new MappingError(`The shard '${id}' must be the result of sqlite(), postgres(), mysql() or mssql().`);
    if (!/^[^\0]{1,100}$/.test(id) || !id.isWellFormed())
      throw new MappingError("A shard's id is a text of 1 to 100 characters.");
  }
  const unknown = named.find((id) => id !== undefined && !entries.some(([own]) => own === id));
  if (unknown !== undefined)
    throw new MappingError(
      `The option home or the chooser names the shard '${unknown}', but the shards are ${entries.map(([id]) => id).join(', ')}.`,
    );
  return entries;
}

function openShards(entries: readonly [string, Engine][], events: StatementEvents): Map<string, Shard> {
  const shards = new Map<string, Shard>();
  const [shared, sharedByReplicas] = [new Map<string, unknown>(), new Map<string, unknown>()];
  try {
    for (const [id, engine] of entries) {
      const shard = new Shard(id, engine, engine.open(shared), events);
      shards.set(id, shard);
      for (const replica of engine.replicas)
        shard.replicas.push(new Shard(id, replica, replica.open(sharedByReplicas), events, true));
    }
    return shards;
  } catch (error) {
    closeShards(shards.values()).catch(ignore);
    throw error;
  }
}

export async function closeShards(shards: Iterable<Shard>): Promise<void> {
  await Promise.all([...shards].flatMap((shard) => [shard, ...shard.replicas]).map(({ driver }) => driver.close()));
}

/** What all the sessions of a cluster share. */
export class Runtime {
  readonly catalog: Catalog;
  readonly chooser: Chooser;
  readonly hooks: readonly ExecuteHook[];
  readonly concurrency: number;
  readonly maxMergeRows: number;
  readonly commit: CommitMode;
  readonly events = new StatementEvents();
  readonly busy = new Set<Connections>();
  readonly topology: Topology;
  readonly recovery: Recovery;
  readonly directory: Directory;
  readonly ids: IdAllocator;
  readonly plans: Plans;
  readonly templates = new Templates();
  readonly replicas: Replicas;
  readonly #keyColumns: readonly TableColumn[];

  constructor(options: ClusterOptions) {
    checkOptions(options, KNOWN, 'createCluster()', MappingError);
    const { chooser = hashChooser(), hooks = [], commit = 'auto' } = options;
    if (typeof chooser?.shardForKey !== 'function')
      throw new MappingError('The option chooser takes an object with shardForKey(key), such as hashChooser().');
    if (!Array.isArray(hooks)) throw new MappingError('The option hooks takes a list of functions.');
    if (commit !== 'auto' && commit !== 'atomic') throw new MappingError("The option commit takes 'auto' or 'atomic'.");
    const traits = traitsOf(chooser);
    const entries = checkShards(options.shards, [options.home, ...(traits.shards ?? [])]);
    this.catalog = new Catalog(options.entities);
    this.chooser = chooser;
    this.hooks = hooks.map((hook) => checkHook(hook, 'The option hooks'));
    this.concurrency = count(options.concurrency, 8, 'concurrency');
    this.maxMergeRows = count(options.maxMergeRows, 1_000_000, 'maxMergeRows');
    this.commit = commit;
    const leaseMs = count(options.leaseMs, DEFAULT_LEASE_MS, 'leaseMs');
    if (leaseMs >= 2 ** 30)
      throw new MappingError('The option leaseMs of createCluster() must be short enough to wait for.');
    this.topology = new Topology(openShards(entries, this.events), {
      home: options.home,
      chooser: traits.kind,
      leaseMs,
    });
    this.replicas = new Replicas(this.topology);
    this.#keyColumns = this.catalog.tables.flatMap((table) =>
      table.placement.kind === 'key' ? [table.placement.column] : [],
    );
    this.recovery = new Recovery(this.topology);
    this.topology.onLoaded = () => void this.recovery.start();
    this.directory = new Directory(this.topology);
    this.ids = new IdAllocator(this.topology);
    const capabilities = entries.map(([, engine]) => engine.dialect.capabilities);
    const fullJoin =
      (['none', 'equality'] as const).find((level) => capabilities.some((own) => own.fullJoin === level)) ?? 'any';
    this.plans = new Plans({
      trustsKeys: !chooser.shardForInstance,
      abilities: { fullJoin, anySubquery: capabilities.every((own) => own.anySubquery) },
    });
  }

  /** A key in the form that its columns hold, which is the form that a chooser sees for their values. */
  asShardKey(given: unknown, name: string): unknown {
    let failure: unknown;
    for (const { type, subject } of this.#keyColumns) {
      try {
        return copyValue(accept(type, given, `${name}, as ${subject},`));
      } catch (error) {
        failure ??= error;
      }
    }
    if (failure) throw failure;
    return given;
  }

  /** The key that a text stands for. */
  parseKey(text: string): unknown {
    return (
      this.#keyColumns.map(({ type }) => keyFromText(text, type)).find((key) => key !== undefined) ??
      this.asShardKey(text, 'The key')
    );
  }

  /** Drops what was read from the databases. */
  forget(): void {
    this.topology.forget();
    this.directory.forget();
    this.ids.forget();
    this.replicas.forget();
  }
}
