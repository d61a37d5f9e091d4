import QuickLRU from 'quick-lru';
import { crypto } from '../lib/crypto.js';
import type { RawResult } from '../lib/engines/engine.js';
import { call, columnOf, inList, matchesKeys, newSource, numbered, selectNode, tableFrom } from '../lib/sql/nodes.js';
import type { StatementNode } from '../lib/sql/tree.js';
import { chunks, unique } from '../lib/support.js';
import type { Row } from '../lib/values/types.js';
import type { Connections } from './commit/connections.js';
import { inOwnTransaction, type Provisional, readApart } from './commit/transaction.js';
import { mapChanged } from './moves/outdated.js';
import type { Layout } from './topology/layout.js';
import { DIRECTORY } from './topology/own-tables.js';
import type { Topology } from './topology/topology.js';

const LONGEST_PLAIN_KEY = 200;
const CACHED_KEYS = 100_000;

/** The key as the table holds it. A long one would not fit, and is stored as its hash. */
export function storedKey(key: string): string {
  return key.length <= LONGEST_PLAIN_KEY
    ? key
    : `sha256:${crypto().createHash('sha256').update(key).digest('hex')}`.padEnd(LONGEST_PLAIN_KEY + 1, '.');
}

/** Keys that a session placed inside its own transaction. */
class Placed implements Provisional {
  readonly depth: number;
  readonly entries: ReadonlyMap<string, string>;
  readonly confirm: () => void;

  constructor(depth: number, entries: ReadonlyMap<string, string>, confirm: () => void) {
    this.depth = depth;
    this.entries = entries;
    this.confirm = confirm;
  }
}

type RunNode = (node: StatementNode) => Promise<RawResult>;

async function readEntries(run: RunNode, keys: readonly string[]): Promise<Map<string, string>> {
  const from = tableFrom(DIRECTORY);
  const [key, shard] = DIRECTORY.columns.map((column) => columnOf(from, column));
  const { rows } = await run(
    selectNode({
      columns: numbered([key, shard]),
      from,
      where: matchesKeys(
        [key],
        keys.map((one) => [one]),
      ),
    }),
  );
  return new Map(rows as [string, string][]);
}

/** Adds entries. One that is there is changed only if it names one of the shards in `replacing`. */
export async function writeEntries(
  run: RunNode,
  entries: readonly [string, string][],
  replacing: readonly Row[],
): Promise<void> {
  const into = tableFrom(DIRECTORY);
  const incoming = { source: newSource('incoming') };
  const [, column] = DIRECTORY.columns;
  const value = call('case', column.type, [
    inList([columnOf(into, column)], replacing),
    columnOf(incoming, column),
    columnOf(into, column),
  ]);
  const conflict = {
    target: DIRECTORY.primaryKey,
    incoming: incoming.source,
    set: replacing.length > 0 ? [{ column, value }] : [],
    where: undefined,
  };
  const ordered = entries.toSorted(([a], [b]) => (a < b ? -1 : 1));
  for (const rows of chunks(ordered, 500))
    await run({ kind: 'insert', into, columns: DIRECTORY.columns, rows, conflict });
}

/** Of two processes that place one key at once, the first wins, and both read back its choice. */
async function addEntries(
  run: RunNode,
  entries: readonly [string, string][],
  drained: readonly Row[],
): Promise<Map<string, string>> {
  await writeEntries(run, entries, drained);
  return readEntries(
    run,
    entries.map(([key]) => key),
  );
}

/** The table of keys on the home shard, behind a cache. That a key is absent is never cached, since another process may place it. */
export class Directory {
  readonly #topology: Topology;
  #cache = { generation: '', entries: new QuickLRU<string, string>({ maxSize: CACHED_KEYS }) };

  constructor(topology: Topology) {
    this.#topology = topology;
  }

  forget(): void {
    this.#cache.entries.clear();
  }

  /** What was read under one placement of keys says nothing under the next, and a read may end after it has changed. */
  #cacheFor({ generation }: Layout): QuickLRU<string, string> {
    if (this.#cache.generation !== generation)
      this.#cache = { generation, entries: new QuickLRU({ maxSize: CACHED_KEYS }) };
    return this.#cache.entries;
  }

  cached(layout: Layout, key: string): string | undefined {
    return layout.moving?.ownerOf(key) ?? this.#cacheFor(layout).get(storedKey(key));
  }

  async find(
    layout: Layout,
    connections: Connections | undefined,
    given: readonly string[],
    assign: ((index: number) => Promise<string>) | undefined,
  ): Promise<(string | undefined)[]> {
    const { home, moving } = layout;
    const cache = this.#cacheFor(layout);
    const remember = (entries: ReadonlyMap<string, string>) => {
      for (const [key, shard] of entries) cache.set(key, shard);
    };
    const keys = given.map(storedKey);
    const own = connections?.transactionOn(home);
    const placed = own?.provisional.filter((claim) => claim instanceof Placed) ?? [];
    const found = new Map(
      keys.map((key, i) => [
        key,
        moving?.ownerOf(given[i]) ?? cache.get(key) ?? placed.find(({ entries }) => entries.has(key))?.entries.get(key),
      ]),
    );
    const take = (entries: ReadonlyMap<string, string>) => {
      for (const [key, shard] of entries) found.set(key, shard);
    };
    const missing = () => unique(keys.filter((key) => found.get(key) === undefined));
    if (missing().length > 0) {
      await this.#topology.verify(home);
      const stored = await readEntries((node) => readApart(home, home.prepare(node, 'internal')), missing());
      // A drained shard has no rows of the keys that were left on it, so they are placed anew, unless it is back in use.
      const left = [...stored].filter(([, shard]) => layout.recordOf(shard)?.drained);
      if (left.length > 0 && (await this.#topology.leases.ask(home)) > layout.map.version) throw mapChanged(home);
      for (const [key] of left) stored.delete(key);
      remember(stored);
      take(stored);
    }
    if (assign && missing().length > 0) {
      const positions = new Map(keys.map((key, i) => [key, i]));
      const entries: [string, string][] = [];
      for (const key of missing()) entries.push([key, await assign(positions.get(key) as number)]);
      take(await this.#place(layout, connections, entries, remember));
    }
    return keys.map((key) => found.get(key));
  }

  /** A session that holds the home shard's one write lock would wait for itself, so it places keys in its own transaction. */
  async #place(
    { home, map }: Layout,
    connections: Connections | undefined,
    entries: readonly [string, string][],
    remember: (stored: ReadonlyMap<string, string>) => void,
  ): Promise<Map<string, string>> {
    const drained = map.members.filter((member) => member.drained).map(({ id }) => [id]);
    const own = connections?.transactionOn(home);
    if (connections && own?.isWritable && home.dialect.capabilities.singleWriter) {
      const stored = await addEntries(connections.link(home, undefined, 'internal').run, entries, drained);
      own.provisional.push(new Placed(connections.depth, stored, () => remember(stored)));
      return stored;
    }
    const stored = await inOwnTransaction(home, { owner: connections }, (transaction) =>
      addEntries((node) => transaction.run(home, home.prepare(node, 'internal')), entries, drained),
    );
    remember(stored);
    return stored;
  }
}
