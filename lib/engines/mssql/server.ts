import type mssql from 'mssql';
import { MappingError } from '../../errors.js';
import { ignore } from '../../support.js';
import type { Pass } from '../gate.js';
import { loadDriver } from '../options.js';
import { DEFAULT_POOL_SIZE, PooledServer } from '../pooled-server.js';
import { type Client, MssqlConnection } from './connection.js';

/** The calls through which the classes of `mssql` borrow from its pool. */
interface Lending {
  acquire(requester: object): Promise<Client>;
  release(client: Client): void;
}

/** Settings on which values and error texts depend. They win over the user's. */
const REQUIRED_OPTIONS = {
  useUTC: true,
  lowerCaseGuids: true,
  abortTransactionOnError: false,
  enableImplicitTransactions: false,
  camelCaseColumns: false,
  language: 'us_english',
};

/** `mssql` reads connection strings, but no URLs. */
function configOfUrl(url: URL): mssql.config {
  const flags = [...url.searchParams].map(([name, text]) => [
    name,
    text === 'true' || text === 'false' ? text === 'true' : text,
  ]);
  return {
    server: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port ? Number(url.port) : undefined,
    user: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    database: decodeURIComponent(url.pathname.slice(1)) || undefined,
    options: Object.fromEntries(flags),
  };
}

function readAddress(driver: typeof mssql, address: string | object): mssql.config {
  if (typeof address === 'object') return address as mssql.config;
  try {
    const config = /^\w+:\/\//.test(address)
      ? configOfUrl(new URL(address))
      : driver.ConnectionPool.parseConnectionString(address);
    if (config.server) return config;
  } catch {
    // The error could quote the password.
  }
  throw new MappingError(
    'mssql() takes a URL of the form mssql://user:password@host/database, or a connection string with a Server.',
  );
}

export class MssqlServer extends PooledServer<mssql.ConnectionPool> {
  readonly #driver: typeof mssql;
  readonly #config: mssql.config;
  readonly #prepared = new WeakSet<Client>();

  constructor(address: string | object, poolSize: number | undefined, lockTimeoutMs: number) {
    const driver = loadDriver<typeof mssql>('mssql');
    const config = readAddress(driver, address);
    super(poolSize ?? config.pool?.max ?? DEFAULT_POOL_SIZE, lockTimeoutMs);
    this.#driver = driver;
    this.#config = config;
  }

  protected createPool(max: number): mssql.ConnectionPool {
    const given = this.#config;
    const config = {
      ...given,
      connectionTimeout: given.connectionTimeout ?? 5000,
      // A statement has only the time limit that its caller gives.
      requestTimeout: given.requestTimeout ?? 0,
      // The default costs a round trip at every checkout.
      validateConnection: 'socket',
      stream: false,
      parseJSON: false,
      pool: { ...given.pool, max },
      options: { ...given.options, ...REQUIRED_OPTIONS },
    };
    // Without a listener, a connection that dies would end the process.
    return new this.#driver.ConnectionPool(config as mssql.config).on('error', ignore);
  }

  protected async endPool(pool: mssql.ConnectionPool): Promise<void> {
    if (pool.connecting) await pool.connect().catch(ignore);
    await pool.close();
  }

  protected async checkOut(pool: mssql.ConnectionPool, pass: Pass): Promise<MssqlConnection> {
    if (!pool.connected) await pool.connect();
    const lending = pool as unknown as Lending;
    const client = await lending.acquire(this);
    const connection = new MssqlConnection(this.#driver, pool, client, () => {
      lending.release(client);
      pass.release();
    });
    if (this.#prepared.has(client)) return connection;
    try {
      await connection.batch(`SET LOCK_TIMEOUT ${this.lockTimeoutMs}`);
    } catch (error) {
      connection.release(false);
      throw error;
    }
    this.#prepared.add(client);
    return connection;
  }
}
