import { channel } from 'node:diagnostics_channel';
import { InvalidValueError } from '../lib/errors.js';
import { isTraced } from './tracing.js';

/** One statement that was sent to a shard. */
export interface StatementEvent {
  readonly shard: string;
  /** The first four are statements on entity tables, a pre-SELECT too. */
  readonly kind: 'select' | 'insert' | 'update' | 'delete' | 'transaction' | 'ddl' | 'internal';
  readonly sql: string;
  /** The bound values, in the form that the driver got them. */
  readonly params: readonly unknown[];
  readonly rowCount: number;
  /** How long the driver's call took, in milliseconds. */
  readonly ms: number;
  /** Set when a replica was asked. */
  readonly replica?: true;
  /** Set when the statement failed. */
  readonly error?: unknown;
}

export type StatementListener = (event: StatementEvent) => void;

/** Every cluster in the process publishes its events here. */
const published = channel('shardwise:statement');

export class StatementEvents {
  readonly #listeners = new Set<StatementListener>();

  get isHeard(): boolean {
    return this.#listeners.size > 0 || published.hasSubscribers || isTraced();
  }

  on(name: string, listener: StatementListener): void {
    if (name !== 'statement' || typeof listener !== 'function')
      throw new InvalidValueError("cluster.on() takes 'statement' and a function.");
    this.#listeners.add(listener);
  }

  off(listener: StatementListener): void {
    this.#listeners.delete(listener);
  }

  /** A listener that throws must not make a statement that ran look as if it had failed. */
  emit(event: StatementEvent): void {
    if (published.hasSubscribers) published.publish(event);
    for (const listener of this.#listeners) {
      try {
        listener(event);
      } catch (error) {
        process.emitWarning(`A statement listener threw: ${error}`, 'ShardwiseWarning');
      }
    }
  }
}
