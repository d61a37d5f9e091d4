import type pg from 'pg';
import { TopologyError } from '../../errors.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { ignore } from '../../support.js';
import type { RawResult, RunOptions } from '../engine.js';
import { Fault } from '../failures.js';
import type { Pass } from '../gate.js';
import { loadDriver } from '../options.js';
import { PooledServer } from '../pooled-server.js';
import { type Client, PostgresConnection } from './connection.js';
import { CASE_COLLATIONS } from './dialect.js';
import { StatementNames } from './statement-names.js';
import { typeParsers } from './types.js';

const FACTS: CompiledSql = {
  sql: `SELECT pg_backend_pid(), current_setting('server_encoding'), current_setting('DateStyle'),
    (SELECT collname FROM pg_catalog.pg_collation WHERE collname = ANY ($1::name[]) AND collencoding IN (-1, 6)
     ORDER BY array_position($1::name[], collname) LIMIT 1), current_setting('max_prepared_transactions')`,
  params: [CASE_COLLATIONS],
  once: true,
};

/** The connections to one database, which all the shards that are its schemas share. */
export class PostgresServer extends PooledServer<pg.Pool> {
  /** Known once `caseCollation` has resolved. */
  canPrepare = false;
  readonly #driver = loadDriver<typeof pg>('pg');
  readonly #config: pg.PoolConfig;
  readonly #names = new StatementNames();
  readonly #prepare: boolean;
  #caseCollation: string | undefined;

  constructor(config: pg.PoolConfig, poolSize: number, lockTimeoutMs: number, prepare: boolean) {
    super(poolSize, lockTimeoutMs);
    this.#config = config;
    this.#prepare = prepare;
  }

  protected createPool(max: number): pg.Pool {
    const defaults = { connectionTimeoutMillis: 5000, keepAlive: true, allowExitOnIdle: true };
    const pool = new this.#driver.Pool({
      ...defaults,
      ...this.#config,
      max,
      types: typeParsers as pg.CustomTypesConfig,
    });
    // Without both listeners, a connection that dies would end the process.
    return pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
  }

  protected endPool(pool: pg.Pool): Promise<void> {
    return pool.end();
  }

  protected async checkOut(pool: pg.Pool, pass: Pass): Promise<PostgresConnection> {
    const client = (await pool.connect()) as Client;
    const connection = new PostgresConnection(client, pass, this.#names, this.lockTimeoutMs);
    if (this.#caseCollation !== undefined) return connection;
    try {
      this.#learn(client, await connection.query(FACTS, {}));
      return connection;
    } catch (error) {
      connection.release(false);
      throw error;
    }
  }

  #learn(client: Client, { rows: [[pid, encoding, dateStyle, collation, mostPrepared]] }: RawResult): void {
    if (encoding !== 'UTF8' || !String(dateStyle).startsWith('ISO')) {
      throw new Fault({ type: TopologyError, text: "the database must have ENCODING 'UTF8' and the ISO DateStyle" });
    }
    // A pooler makes up the process id that it reports at login.
    this.#names.enabled = this.#prepare && pid === client.processID;
    this.canPrepare = Number(mostPrepared) > 0;
    this.#caseCollation = String(collation);
  }

  async caseCollation(options: RunOptions = {}): Promise<string> {
    if (this.#caseCollation === undefined) (await this.connect('apart', options)).release(true);
    return String(this.#caseCollation);
  }
}
