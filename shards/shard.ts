import type { Dialect, Driver, Engine, RawResult } from '../lib/engines/engine.js';
import { portableError } from '../lib/engines/failures.js';
import type { BoundSql } from '../lib/sql/compiler/parameters.js';
import type { StatementNode } from '../lib/sql/tree.js';
import type { StatementEvent, StatementEvents } from './events.js';
import { type Prepared, prepare } from './prepared.js';
import { startSpan } from './tracing.js';

/** One database of the cluster. */
export class Shard {
  readonly id: string;
  readonly engine: Engine;
  readonly driver: Driver;
  /** The engine's assumed dialect, until the shard has been checked. */
  dialect: Dialect;
  readonly replicas: Shard[] = [];
  /** It has the id of its primary. */
  readonly isReplica: boolean;
  readonly #events: StatementEvents;

  constructor(id: string, engine: Engine, driver: Driver, events: StatementEvents, isReplica = false) {
    this.isReplica = isReplica;
    this.id = id;
    this.engine = engine;
    this.driver = driver;
    this.dialect = engine.dialect;
    this.#events = events;
  }

  prepare(statement: StatementNode, kind?: Prepared['kind']): Prepared {
    return prepare(this.dialect, statement, this.id, kind);
  }

  /** Learns what the server can do, at the first call. */
  async detectDialect(): Promise<void> {
    if (this.dialect === this.engine.dialect)
      this.dialect = await this.driver.detectDialect().catch((error) => Promise.reject(this.portable(error)));
  }

  portable(error: unknown): Error {
    return portableError(error, this.driver, this.id);
  }

  /** Runs a driver's call, reports it, and gives its errors their portable class. */
  async send<T extends RawResult | undefined>(
    kind: Prepared['kind'],
    { sql, params }: BoundSql,
    call: () => Promise<T>,
  ): Promise<T> {
    const report = this.#events.isHeard ? this.#reporter(kind, sql, params) : undefined;
    try {
      const result = await call();
      report?.({ rowCount: result?.rowCount ?? 0 });
      return result;
    } catch (cause) {
      const error = this.portable(cause);
      report?.({ rowCount: 0, error });
      throw error;
    }
  }

  #reporter(
    kind: Prepared['kind'],
    sql: string,
    params: readonly unknown[],
  ): (outcome: Pick<StatementEvent, 'rowCount' | 'error'>) => void {
    const sent = { shard: this.id, kind, sql, params, ...(this.isReplica && { replica: true as const }) };
    const endSpan = startSpan(this.engine.name, sent);
    const started = performance.now();
    return (outcome) => {
      const event = { ...sent, ...outcome, ms: performance.now() - started };
      endSpan?.(event);
      this.#events.emit(event);
    };
  }
}
