import type { RunOptions } from '../../lib/engines/engine.js';
import type { Query } from '../../lib/sql/tree.js';
import { getOrCreate } from '../../lib/support.js';
import type { Row } from '../../lib/values/types.js';
import type { Shard } from '../shard.js';
import type { Connections } from './connections.js';
import { Transaction } from './transaction.js';

/** One stream's cursors. Outside a transaction they get connections of their own, which `close` gives back. */
export class Cursors {
  readonly #connections: Connections;
  readonly #options: RunOptions;
  readonly #own = new Map<object, Promise<Transaction>>();

  constructor(connections: Connections, options: RunOptions) {
    this.#connections = connections;
    this.#options = options;
  }

  async #connect(shard: Shard): Promise<Transaction> {
    const transaction = await Transaction.connect(shard, 'stream', this.#options);
    this.#connections.holdStream(transaction);
    try {
      if (!transaction.cursorBlocks) await transaction.begin(undefined, false, this.#options);
    } catch (error) {
      await this.#connections.endStream(transaction);
      throw error;
    }
    return transaction;
  }

  async *open(shard: Shard, query: Query): AsyncGenerator<Row[]> {
    const connections = this.#connections;
    await connections.verifyAll([shard]);
    const isShared = connections.needsTransaction(shard);
    const transaction = await (isShared
      ? connections.enter(shard, false, this.#options.signal)
      : getOrCreate(this.#own, shard.driver.group, () => this.#connect(shard)));
    try {
      yield* transaction.stream(shard, shard.prepare(query), this.#options);
    } catch (error) {
      if (isShared && connections.transactionOn(shard) === transaction) connections.failure ??= error;
      throw error;
    }
  }

  async close(): Promise<void> {
    for (const opened of await Promise.allSettled(this.#own.values()))
      if (opened.status === 'fulfilled') await this.#connections.endStream(opened.value);
  }
}
