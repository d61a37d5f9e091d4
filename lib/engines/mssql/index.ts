import { DEFAULT_LOCK_TIMEOUT_MS, type Dialect, type Driver, Engine, type ServerOptions } from '../engine.js';
import { checkCount, checkEngineOptions, serverAddress, withReplicas } from '../options.js';
import { MssqlCompiler } from './compiler.js';
import { diagnoseMssql } from './errors.js';
import { MssqlSchema } from './schema.js';
import { MssqlServer } from './server.js';

/** Options of `mssql()`. */
export interface MssqlOptions extends ServerOptions {
  /** The most connections for statements. The default is the driver configuration's `pool.max`, or 10. */
  readonly poolSize?: number;
}

function mssqlDialect(returning: boolean): Dialect {
  return {
    capabilities: {
      returning: { insert: returning, update: returning, delete: returning },
      filteredReturning: false,
      inProcess: false,
      simultaneousAssignment: true,
      selfReadingWrites: true,
      exactUpsert: true,
      fullJoin: 'any',
      anySubquery: true,
      singleWriter: false,
      twoPhase: 'none',
      // The server takes 2,100, of which the driver uses some.
      maxParameters: 2000,
      maxInsertRows: 1000,
    },
    schema: new MssqlSchema(),
    compiler: (shard, packLists) => new MssqlCompiler(shard, packLists),
  };
}

class MssqlEngine extends Engine {
  readonly name = 'mssql';
  readonly dialect: Dialect;
  readonly #address: string | object;
  readonly #options: MssqlOptions;

  constructor(address: string | object, options: MssqlOptions) {
    super();
    this.#address = address;
    this.#options = options;
    this.dialect = mssqlDialect(options.returning ?? true);
  }

  open(): Driver {
    const { poolSize, lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS } = this.#options;
    return new MssqlServer(this.#address, poolSize, lockTimeoutMs).driver(async () => this.dialect, diagnoseMssql);
  }
}

/** A shard in SQL Server 2019 or later, through `mssql`. It takes a URL, a connection string or the configuration of a pool. */
export function mssql(urlOrConfig: string | object | undefined, options: MssqlOptions = {}): Engine {
  const address = serverAddress(urlOrConfig, 'mssql()');
  checkEngineOptions(options, ['poolSize', 'replicas'], 'mssql()');
  checkCount(options.poolSize, 'poolSize of mssql()');
  return withReplicas(new MssqlEngine(address, options), options, mssql);
}
