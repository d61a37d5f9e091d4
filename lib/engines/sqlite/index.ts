import { existsSync } from 'node:fs';
import { MappingError } from '../../errors.js';
import { describeValue } from '../../values/accept.js';
import { DEFAULT_LOCK_TIMEOUT_MS, type Dialect, type Driver, Engine, type EngineOptions } from '../engine.js';
import { checkChoice, checkEngineOptions } from '../options.js';
import { SqliteCompiler } from './compiler.js';
import { SqliteDriver, type SqliteSettings } from './driver.js';
import { SqliteSchema } from './schema.js';

/** Options of `sqlite()`. */
export interface SqliteOptions extends EngineOptions {
  /** `'auto'`, the default, runs fan-out reads on worker threads and the rest inline; `true` moves everything there. */
  readonly workers?: boolean | 'auto';
  /** With `'full'`, the default, a commit survives power loss. `'normal'` is faster and may lose the last commits. */
  readonly synchronous?: 'full' | 'normal';
}

function sqliteDialect(returning: boolean): Dialect {
  return {
    capabilities: {
      returning: { insert: returning, update: returning, delete: returning },
      filteredReturning: false,
      inProcess: true,
      simultaneousAssignment: true,
      // A subquery that runs for each row sees the rows that the statement has already changed.
      selfReadingWrites: false,
      exactUpsert: true,
      fullJoin: 'any',
      anySubquery: true,
      singleWriter: true,
      twoPhase: 'none',
      maxParameters: 32766,
      maxInsertRows: 500,
    },
    schema: new SqliteSchema(),
    compiler: (shard, packLists) => new SqliteCompiler(shard, packLists),
    // The transaction holds the write lock, so the values after the greatest one so far are ours.
    reserveSerials(table, count) {
      const [name, key] = [table.name, table.primaryKey[0].name].map(
        (identifier) => `"${identifier.replaceAll('"', '""')}"`,
      );
      const sql = `SELECT max(coalesce(max(${key}), 0), coalesce((SELECT seq FROM sqlite_sequence WHERE name = ?), 0)) FROM ${name}`;
      return {
        sql: { sql, params: [table.name] },
        read: ([[last]]) => Array.from({ length: count }, (_, i) => BigInt(last as bigint) + BigInt(i + 1)),
      };
    },
  };
}

class SqliteEngine extends Engine {
  readonly name = 'sqlite';
  readonly dialect: Dialect;
  readonly #settings: SqliteSettings;

  constructor(
    path: string,
    {
      returning = true,
      workers = 'auto',
      synchronous = 'full',
      lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS,
    }: SqliteOptions,
  ) {
    super();
    this.dialect = sqliteDialect(returning);
    this.#settings = { path, workers, synchronous, lockTimeoutMs };
  }

  open(): Driver {
    return new SqliteDriver(this.#settings, this.dialect);
  }
}

/** A shard in an SQLite file, through `better-sqlite3`. `':memory:'` is a scratch database that goes when the cluster closes. */
export function sqlite(path: string, options: SqliteOptions = {}): Engine {
  if (typeof path !== 'string' || path === '')
    throw new MappingError(
      `sqlite() takes the path of a file, or ':memory:', but got ${path === '' ? 'an empty string' : describeValue(path)}.${path ? '' : ' If it comes from an environment variable, set that variable.'}`,
    );
  // Other libraries take these, and here `file:app.db` would quietly be a new, empty file of that name. One that exists holds data.
  if (/^(file:|sqlite3?:|[a-z]{2,}:\/\/)/i.test(path) && !existsSync(path))
    throw new MappingError(
      "sqlite() takes the path of a file, but got a URL. Leave out the scheme: sqlite('data/a.db').",
    );
  checkEngineOptions(options, ['workers', 'synchronous'], 'sqlite()');
  checkChoice(options.workers, ['auto', true, false], 'workers of sqlite()');
  checkChoice(options.synchronous, ['full', 'normal'], 'synchronous of sqlite()');
  return new SqliteEngine(path, options);
}
