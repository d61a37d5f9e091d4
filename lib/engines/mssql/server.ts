import type mssql from 'mssql';
import { ignore } from '../../support.js';
import type { Pass } from '../gate.js';
import { loadDriver } from '../options.js';
import { PooledServer, poolSizeOf } from '../pooled-server.js';
import { poolConfig, readAddress } from './config.js';
import { type Client, MssqlConnection } from './connection.js';

/** The calls through which the classes of `mssql` borrow from its pool. */
interface Lending {
  acquire(requester: object): Promise<Client>;
  release(client: Client): void;
}

export class MssqlServer extends PooledServer<mssql.ConnectionPool> {
  readonly #driver: typeof mssql;
  readonly #config: mssql.config;
  readonly #prepared = new WeakSet<Client>();

  constructor(address: string | object, poolSize: number | undefined, lockTimeoutMs: number) {
    const driver = loadDriver<typeof mssql>('mssql');
    const config = readAddress(driver, address);
    super(poolSizeOf(poolSize, config.pool?.max), lockTimeoutMs);
    this.#driver = driver;
    this.#config = config;
  }

  protected createPool(max: number): mssql.ConnectionPool {
    // Without a listener, a connection that dies would end the process.
    return new this.#driver.ConnectionPool(poolConfig(this.#config, max)).on('error', ignore);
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
