import { statementText } from '../../schema/ddl.js';
import { DEFAULT_LOCK_TIMEOUT_MS, type Dialect, type Driver, Engine, type ServerOptions } from '../engine.js';
import { checkChoice, checkCount, checkEngineOptions, serverAddress, withReplicas } from '../options.js';
import { poolSizeOf } from '../pooled-server.js';
import { MysqlCompiler } from './compiler.js';
import { poolConfig } from './config.js';
import { diagnoseMysql } from './errors.js';
import { type Flavor, MARIADB, MYSQL } from './flavors.js';
import { MysqlSchema } from './schema.js';
import { MysqlServer } from './server.js';

/** Options of `mysql()`. */
export interface MysqlOptions extends ServerOptions {
  /** The most connections for statements. The default is the driver configuration's `connectionLimit`, or 10. */
  readonly poolSize?: number;
  /** The server that `toSql` writes for; the default is MariaDB. A cluster asks the server itself. */
  readonly flavor?: 'mariadb' | 'mysql';
}

function mysqlDialect(flavor: Flavor, wantsReturning: boolean): Dialect {
  const returning = wantsReturning && flavor.isMariaDb;
  return {
    capabilities: {
      returning: { insert: returning, update: false, delete: returning },
      filteredReturning: false,
      inProcess: false,
      simultaneousAssignment: flavor.isMariaDb,
      selfReadingWrites: false,
      exactUpsert: false,
      fullJoin: 'none',
      anySubquery: false,
      singleWriter: false,
      twoPhase: 'namedAtBegin',
      maxParameters: 65535,
      maxInsertRows: 1000,
    },
    schema: new MysqlSchema(flavor),
    preparedBranches: {
      sql: statementText('XA RECOVER'),
      column: 3,
      // The server says that it knows no such branch while the connection that prepared it is open.
      isHeld: (error) => (error as { errno?: number } | undefined)?.errno === 1397,
    },
    compiler: (shard, packLists) => new MysqlCompiler(shard, packLists, flavor),
  };
}

class MysqlEngine extends Engine {
  readonly name = 'mysql';
  readonly dialect: Dialect;
  readonly #config: { readonly connectionLimit?: number };
  readonly #options: MysqlOptions;

  constructor(config: object, options: MysqlOptions) {
    super();
    this.#config = config;
    this.#options = options;
    this.dialect = mysqlDialect(options.flavor === 'mysql' ? MYSQL : MARIADB, options.returning ?? true);
  }

  open(): Driver {
    const { poolSize, lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS, returning = true } = this.#options;
    const server = new MysqlServer(this.#config, poolSizeOf(poolSize, this.#config.connectionLimit), lockTimeoutMs);
    return server.driver(async () => mysqlDialect(await server.flavor(), returning), diagnoseMysql);
  }
}

/** A shard in MariaDB 10.6 or MySQL 8.0.31 or later, through `mysql2`. It takes a URL or the configuration of a pool. */
export function mysql(urlOrConfig: string | object | undefined, options: MysqlOptions = {}): Engine {
  const address = serverAddress(urlOrConfig, 'mysql()');
  checkEngineOptions(options, ['poolSize', 'replicas', 'flavor'], 'mysql()');
  checkCount(options.poolSize, 'poolSize of mysql()');
  checkChoice(options.flavor, ['mariadb', 'mysql'], 'flavor of mysql()');
  return withReplicas(new MysqlEngine(poolConfig(address), options), options, mysql);
}
