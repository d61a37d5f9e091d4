import type { CompiledSql } from '../sql/compiler/statements.js';
import { identityOf } from '../sql/fingerprint.js';
import type { Connection, Diagnosis, Dialect, Driver, RawResult, RunOptions } from './engine.js';
import { Gate, PASSER_BY, type Pass } from './gate.js';

type Purpose = 'transaction' | 'stream' | 'apart';

const CONNECTIONS_APART = 4;

const DEFAULT_POOL_SIZE = 10;

/** A driver's configuration may hold text, or 0 for no limit, and a gate of no size would admit nobody. */
export function poolSizeOf(option: number | undefined, configured: unknown): number {
  return option ?? (Number(configured) >= 1 ? Math.floor(Number(configured)) : DEFAULT_POOL_SIZE);
}

/** A driver's pool behind a gate, which gives waiting a time limit, a signal and deadlock detection. */
export abstract class PooledServer<Pool> {
  readonly lockTimeoutMs: number;
  readonly #gates: Readonly<Record<Purpose, Gate>>;
  readonly #pools = new Map<Purpose, Pool>();
  #users = 0;

  constructor(poolSize: number, lockTimeoutMs: number) {
    this.lockTimeoutMs = lockTimeoutMs;
    // A stream inside a stream's loop needs a connection too, even beside a pool of one.
    this.#gates = {
      transaction: new Gate(poolSize, 'connections'),
      stream: new Gate(Math.max(poolSize, DEFAULT_POOL_SIZE), 'connections'),
      apart: new Gate(Math.min(poolSize, CONNECTIONS_APART), 'connections'),
    };
  }

  protected abstract createPool(size: number): Pool;
  protected abstract endPool(pool: Pool): Promise<void>;
  protected abstract checkOut(pool: Pool, pass: Pass): Promise<Connection>;

  async connect(purpose: Purpose, options: RunOptions, holder = options.owner): Promise<Connection> {
    const gate = this.#gates[purpose];
    const pass = await gate.enter(options, this.lockTimeoutMs, holder);
    try {
      const pool = this.#pools.get(purpose) ?? this.createPool(gate.capacity);
      this.#pools.set(purpose, pool);
      return await this.checkOut(pool, pass);
    } catch (error) {
      pass.release();
      throw error;
    }
  }

  async query(sql: CompiledSql, options: RunOptions): Promise<RawResult> {
    const connection = await this.connect(options.apart ? 'apart' : 'transaction', options, PASSER_BY);
    try {
      return await connection.query(sql, options);
    } finally {
      connection.release(true);
    }
  }

  /** One shard's use of this server. The pools end when the last such driver closes. */
  driver(detectDialect: () => Promise<Dialect>, diagnose: (error: unknown) => Diagnosis): Driver {
    this.#users++;
    return {
      group: this,
      detectDialect,
      diagnose,
      usage: () => this.#gates.transaction.usage,
      query: (sql, options) => this.query(sql, options),
      connect: (purpose, options) => this.connect(purpose, options),
      close: async () => {
        if (--this.#users === 0) await Promise.allSettled([...this.#pools.values()].map((pool) => this.endPool(pool)));
      },
    };
  }
}

/** Equal for two configurations that reach one database in one way. Functions count by identity. */
export function serverKey(engine: string, parts: readonly unknown[]): string {
  return engine + JSON.stringify(parts, (_, part) => (typeof part === 'function' ? identityOf(part) : part));
}
