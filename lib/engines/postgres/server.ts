import type pg from 'pg';
import { TopologyError } from '../../errors.js';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { ignore } from '../../support.js';
import type { RawResult, RunOptions } from '../engine.js';
import { Fault } from '../failures.js';
import type { Pass } from '../gate.js';
import { loadDriver } from '../options.js';
import { PooledServer } from '../pooled-server.js';
import { type Client, sendCancel } from './cancel.js';
import { type ConnectionHome, PostgresConnection } from './connection.js';
import { CASE_COLLATIONS } from './dialect.js';
import { StatementNames } from './statement-names.js';
import { typeParsers } from './types.js';

const FACTS: CompiledSql = {
  sql: `SELECT pg_backend_pid(), current_setting('server_encoding'), current_setting('DateStyle'),
    (SELECT collname FROM pg_catalog.pg_collation WHERE collname = ANY ($1::name[]) AND collencoding IN (-1, 6)
     ORDER BY array_position($1::name[], collname) LIMIT 1), current_setting('max_prepared_transactions'),
    current_setting('extra_float_digits')`,
  params: [CASE_COLLATIONS],
  once: true,
};

const EXACT_FLOATS: CompiledSql = { sql: 'SET extra_float_digits = 1', params: [], once: true };

/** The connections to one database, which all the shards that are its schemas share. */
export class PostgresServer extends PooledServer<pg.Pool> implements ConnectionHome {
  /** Known once `caseCollation` has resolved. */
  canPrepare = false;
  hasShardWithoutSchema = false;
  readonly names = new StatementNames();
  readonly #driver = loadDriver<typeof pg>('pg');
  readonly #config: pg.PoolConfig;
  readonly #prepare: boolean;
  #caseCollation: string | undefined;
  /** On a server that rounds floats, the connections that have been told not to. */
  #madeExact: WeakSet<Client> | undefined;

  constructor(config: pg.PoolConfig, poolSize: number, lockTimeoutMs: number, prepare: boolean) {
    super(poolSize, lockTimeoutMs);
    this.#config = config;
    this.#prepare = prepare;
  }

  protected createPool(max: number): pg.Pool {
    const defaults = { connectionTimeoutMillis: 5000, keepAlive: true, allowExitOnIdle: true };
    // Our parsers read text, and a pipelining client that is cut would first wait for its statement.
    const required = { max, types: typeParsers as pg.CustomTypesConfig, binary: false, pipeline: false };
    const pool = new this.#driver.Pool({ ...defaults, ...this.#config, ...required });
    // Without both listeners, a connection that dies would end the process.
    return pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
  }

  protected endPool(pool: pg.Pool): Promise<void> {
    return pool.end();
  }

  protected async checkOut(pool: pg.Pool, pass: Pass): Promise<PostgresConnection> {
    const client = (await pool.connect()) as Client;
    const connection = new PostgresConnection(client, pass, this);
    try {
      if (this.#caseCollation === undefined) this.#learn(client, await connection.query(FACTS, {}));
      if (this.#madeExact?.has(client) === false) {
        await connection.query(EXACT_FLOATS, {});
        this.#madeExact.add(client);
      }
      return connection;
    } catch (error) {
      connection.release(false);
      throw error;
    }
  }

  #learn(
    client: Client,
    { rows: [[pid, encoding, dateStyle, collation, mostPrepared, floatDigits]] }: RawResult,
  ): void {
    if (encoding !== 'UTF8' || !String(dateStyle).startsWith('ISO')) {
      throw new Fault({ type: TopologyError, text: "the database must have ENCODING 'UTF8' and the ISO DateStyle" });
    }
    // A pooler makes up the process id that it reports at login.
    const isDirect = pid === client.processID;
    if (Number(floatDigits) < 1) {
      const text =
        'the server rounds floats, and a pooler keeps no setting. Run ALTER ROLE ... SET extra_float_digits = 1';
      if (!isDirect) throw new Fault({ type: TopologyError, text });
      this.#madeExact ??= new WeakSet();
    }
    this.names.enabled = this.#prepare && isDirect;
    this.canPrepare = Number(mostPrepared) > 0;
    this.#caseCollation = String(collation);
  }

  cancel(client: Client): Promise<void> {
    return sendCancel(this.#driver, this.#config, client);
  }

  async caseCollation(options: RunOptions = {}): Promise<string> {
    if (this.#caseCollation === undefined) (await this.connect('apart', options)).release(true);
    return String(this.#caseCollation);
  }
}
