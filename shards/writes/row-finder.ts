import type { RawResult } from '../../lib/engines/engine.js';
import { fanOut } from '../../lib/fan-out.js';
import type { Mapper } from '../../lib/mapping/mapper.js';
import type { Field } from '../../lib/mapping/model.js';
import { TableBinding } from '../../lib/query/resolve/bindings.js';
import { shardKeyOf } from '../../lib/query/tenancy.js';
import { KEYS_PER_STATEMENT } from '../../lib/session/read-back.js';
import { matchesKeys, numbered, selectNode } from '../../lib/sql/nodes.js';
import type { SelectNode } from '../../lib/sql/tree.js';
import { chunks, getOrCreate } from '../../lib/support.js';
import { type Key, keyOfValues } from '../../lib/values/keys.js';
import type { Row } from '../../lib/values/types.js';
import type { Pin } from '../pin.js';
import type { Shard } from '../shard.js';

/** Where a row is, and whose it is. `owner` is its shard key, or null for a row that has lost its parent. */
export interface Whereabouts {
  readonly shard: Shard;
  readonly owner: unknown;
}

/** Gives each matching row's values of `fields`, and then its shard key. */
export function ownersQuery(mapper: Mapper, fields: readonly Field[], keys: readonly Row[], lock = false): SelectNode {
  const binding = new TableBinding(mapper.root, false);
  const columns = fields.map((field) => binding.field(field));
  return selectNode({
    columns: numbered([...columns, shardKeyOf(binding.root)]),
    from: binding.close(),
    where: matchesKeys(columns, keys),
    lock,
  });
}

/** The shard key of each row that has one of these values of `fields`. */
export async function ownersOf(
  read: (query: SelectNode) => Promise<RawResult>,
  mapper: Mapper,
  fields: readonly Field[],
  keys: readonly Row[],
): Promise<Map<Key, unknown>> {
  const owners = new Map<Key, unknown>();
  for (const some of chunks(keys, KEYS_PER_STATEMENT))
    for (const row of (await read(ownersQuery(mapper, fields, some))).rows)
      owners.set(keyOfValues(row.slice(0, -1)), row.at(-1));
  return owners;
}

interface Search {
  readonly mapper: Mapper;
  readonly wanted: Map<Shard, Map<Key, Row>>;
  readonly found: Map<Shard, Map<Key, Whereabouts | null>>;
}

/** Looks rows up in batches: ask for all that is needed, `run`, and ask again. */
export class RowFinder {
  readonly #pin: Pin;
  readonly #concurrency: number;
  readonly #searches = new Map<readonly Field[], Search>();

  constructor(pin: Pin, concurrency: number) {
    this.#pin = pin;
    this.#concurrency = concurrency;
  }

  /** The rows on these shards that have these values. Undefined until `run` has looked. */
  find(mapper: Mapper, fields: readonly Field[], values: Row, shards: readonly Shard[]): Whereabouts[] | undefined {
    const { wanted, found } = getOrCreate(this.#searches, fields, () => ({
      mapper,
      wanted: new Map(),
      found: new Map(),
    }));
    const key = keyOfValues(values);
    const answers = shards.map((shard) => found.get(shard)?.get(key));
    for (const [i, shard] of shards.entries())
      if (answers[i] === undefined) getOrCreate(wanted, shard, () => new Map()).set(key, values);
    return answers.includes(undefined)
      ? undefined
      : answers.filter((answer) => answer !== null && answer !== undefined);
  }

  async run(): Promise<void> {
    const tasks = [...this.#searches].flatMap(([fields, search]) =>
      Array.from(search.wanted, ([shard, keys]) => ({ fields, search, shard, keys })),
    );
    await fanOut(tasks, this.#concurrency, async ({ fields, search, shard, keys }) => {
      search.wanted.delete(shard);
      const found = getOrCreate(search.found, shard, () => new Map());
      const owners = await ownersOf((query) => this.#pin.read(shard, query), search.mapper, fields, [...keys.values()]);
      for (const key of keys.keys()) found.set(key, owners.has(key) ? { shard, owner: owners.get(key) } : null);
    });
  }
}
