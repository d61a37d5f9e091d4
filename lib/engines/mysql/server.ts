import type mysql from 'mysql2';
import { ignore, present } from '../../support.js';
import type { Pass } from '../gate.js';
import { loadDriver } from '../options.js';
import { PooledServer } from '../pooled-server.js';
import { MysqlConnection } from './connection.js';
import { type Flavor, flavorOf, sessionSetup } from './flavors.js';

export class MysqlServer extends PooledServer<mysql.Pool> {
  readonly #driver = loadDriver<typeof mysql>('mysql2');
  readonly #config: mysql.PoolOptions;
  readonly #prepared = new WeakSet<object>();
  #flavor: Flavor | undefined;

  constructor(config: mysql.PoolOptions, poolSize: number, lockTimeoutMs: number) {
    super(poolSize, lockTimeoutMs);
    this.#config = config;
  }

  protected createPool(connectionLimit: number): mysql.Pool {
    return this.#driver.createPool({ ...this.#config, connectionLimit });
  }

  protected endPool(pool: mysql.Pool): Promise<void> {
    return new Promise((resolve) => pool.end(() => resolve()));
  }

  protected async checkOut(pool: mysql.Pool, pass: Pass): Promise<MysqlConnection> {
    const client = await new Promise<mysql.PoolConnection>((resolve, reject) =>
      pool.getConnection((error, taken) => (error ? reject(error) : resolve(taken))),
    );
    const connection = new MysqlConnection(client, pass, this.#kill);
    if (this.#prepared.has(client)) return connection;
    // Without a listener, a connection that dies would end the process.
    client.on('error', ignore);
    try {
      this.#flavor ??= flavorOf(String((await connection.run('SELECT version()')).rows[0][0]));
      for (const sql of sessionSetup(this.#flavor, this.lockTimeoutMs)) await connection.run(sql);
    } catch (error) {
      connection.release(false);
      throw error;
    }
    this.#prepared.add(client);
    return connection;
  }

  /** On a connection of its own, since the pool's may all be busy. */
  readonly #kill = (threadId: number): Promise<void> =>
    new Promise((resolve) => {
      const killer = this.#driver.createConnection({ ...this.#config }).on('error', ignore);
      killer.query(`KILL QUERY ${threadId}`, () => killer.end(() => resolve()));
    });

  async flavor(): Promise<Flavor> {
    if (!this.#flavor) (await this.connect('apart', {})).release(true);
    return present(this.#flavor);
  }
}
