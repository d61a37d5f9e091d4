import { MappingError } from '../../errors.js';
import { MAX_NAME_BYTES } from '../../sql/names.js';
import { getOrCreate } from '../../support.js';
import { DEFAULT_LOCK_TIMEOUT_MS, type Dialect, type Driver, Engine, type ServerOptions } from '../engine.js';
import { checkChoice, checkCount, checkEngineOptions, serverAddress, withReplicas } from '../options.js';
import { poolSizeOf, serverKey } from '../pooled-server.js';
import { CASE_COLLATIONS, postgresDialect } from './dialect.js';
import { diagnosePostgres } from './errors.js';
import { PostgresServer } from './server.js';

/** Options of `postgres()`. */
export interface PostgresOptions extends ServerOptions {
  /** The schema that holds the shard's tables. Shards that are schemas of one database share a pool. */
  readonly schema?: string;
  /** The most connections for statements. The default is the driver configuration's `max`, or 10. */
  readonly poolSize?: number;
  /** `false` never names prepared statements. Behind a connection pooler they are off anyway. */
  readonly prepare?: boolean;
}

class PostgresEngine extends Engine {
  readonly name = 'postgres';
  readonly dialect: Dialect;
  readonly #config: { readonly max?: number };
  readonly #options: PostgresOptions;

  constructor(config: object, options: PostgresOptions) {
    super();
    this.#config = config;
    this.#options = options;
    this.dialect = this.#dialect(CASE_COLLATIONS[0]);
  }

  #dialect(caseCollation: string, canPrepare?: boolean): Dialect {
    return postgresDialect(
      { schema: this.#options.schema, caseCollation },
      this.#options.returning ?? true,
      canPrepare,
    );
  }

  open(shared: Map<string, unknown>): Driver {
    const { schema, poolSize, lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS, prepare = true } = this.#options;
    const settings = [this.#config, poolSizeOf(poolSize, this.#config.max), lockTimeoutMs, prepare] as const;
    const server = getOrCreate(
      shared,
      serverKey(this.name, settings),
      () => new PostgresServer(...settings),
    ) as PostgresServer;
    if (schema === undefined) server.hasShardWithoutSchema = true;
    return server.driver(async () => this.#dialect(await server.caseCollation(), server.canPrepare), diagnosePostgres);
  }
}

/** A shard in PostgreSQL 13 or later, through `pg`. It takes a URL or the configuration of a `pg.Pool`. */
export function postgres(urlOrConfig: string | object | undefined, options: PostgresOptions = {}): Engine {
  const address = serverAddress(urlOrConfig, 'postgres()');
  checkEngineOptions(options, ['schema', 'poolSize', 'replicas', 'prepare'], 'postgres()');
  checkCount(options.poolSize, 'poolSize of postgres()');
  checkChoice(options.prepare, [true, false], 'prepare of postgres()');
  const { schema } = options;
  if (
    schema !== undefined &&
    (typeof schema !== 'string' || !/^[^\0]+$/.test(schema) || Buffer.byteLength(schema) > MAX_NAME_BYTES)
  ) {
    throw new MappingError(`The option schema of postgres() takes a name of 1 to ${MAX_NAME_BYTES} bytes.`);
  }
  // pg would take any other text for the name of a database, on a host called "base".
  if (typeof address === 'string' && !/^(\/|[a-z][\w+.-]*:)/i.test(address))
    throw new MappingError('postgres() takes a URL of the form postgres://user:password@host/database.');
  const primary = new PostgresEngine(typeof address === 'string' ? { connectionString: address } : address, options);
  return withReplicas(primary, options, postgres);
}
