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
import type { Shard } from '../shard.js';
import type { WriteContext } from './context.js';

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

interface Search {
  readonly mapper: Mapper;
  readonly wanted: Map<Shard, Map<Key, Row>>;
  readonly found: Map<Shard, Map<Key, Whereabouts | null>>;
}

/** Looks rows up in batches: ask for all that is needed, `run`, and ask again. */
export class RowFinder {
  readonly #context: WriteContext;
  readonly #searches = new Map<readonly Field[], Search>();

  constructor(context: WriteContext) {
    this.#context = context;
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

  /** False when there was nothing to look for. */
  async run(): Promise<boolean> {
    const { connections, signal, backend } = this.#context;
    const tasks = [...this.#searches].flatMap(([fields, search]) =>
      Array.from(search.wanted, ([shard, keys]) => ({ fields, search, shard, keys })),
    );
    await fanOut(tasks, backend.concurrency, async ({ fields, search, shard, keys }) => {
      search.wanted.delete(shard);
      const found = getOrCreate(search.found, shard, () => new Map());
      for (const key of keys.keys()) found.set(key, null);
      for (const some of chunks([...keys.values()], KEYS_PER_STATEMENT)) {
        const { rows } = await connections.read(shard, ownersQuery(search.mapper, fields, some), signal);
        for (const row of rows) found.set(keyOfValues(row.slice(0, -1)), { shard, owner: row.at(-1) });
      }
    });
    return tasks.length > 0;
  }
}
