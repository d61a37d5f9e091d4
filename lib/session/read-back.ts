import type { Mapper } from '../mapping/mapper.js';
import type { Field } from '../mapping/model.js';
import type { ObjectState } from '../objects/state.js';
import { TableBinding } from '../query/resolve/bindings.js';
import { matchesKeys, numbered, selectNode } from '../sql/nodes.js';
import { chunks, groupBy } from '../support.js';
import { type Key, keyOfValues } from '../values/keys.js';
import type { Row } from '../values/types.js';
import type { ShardLink } from './backend.js';
import type { Effects } from './effects.js';

/** So many keys stay well inside every engine's largest packet. */
export const KEYS_PER_STATEMENT = 50_000;

/** Reads fields of the rows with these keys on one shard, past every hook and filter. */
export async function readByKeys(
  link: ShardLink,
  mapper: Mapper,
  fields: readonly Field[],
  keys: readonly Row[],
  keyFields = mapper.primaryKey,
  lock = false,
): Promise<Map<Key, Row>> {
  const binding = new TableBinding(mapper, false);
  const key = keyFields.map((field) => binding.field(field));
  const columns = numbered([...key, ...fields.map((field) => binding.field(field))]);
  const from = binding.close();
  const found = new Map<Key, Row>();
  for (const some of chunks(keys, KEYS_PER_STATEMENT)) {
    const { rows } = await link.run(selectNode({ columns, from, where: matchesKeys(key, some), lock }));
    for (const row of rows) found.set(keyOfValues(row.slice(0, key.length)), row.slice(key.length));
  }
  return found;
}

/** Stages what the database now holds for loaded objects. One whose row is gone counts as deleted. */
export async function readBack(
  link: ShardLink,
  states: readonly ObjectState[],
  fieldsOf: (mapper: Mapper) => readonly Field[],
  effects: Effects,
  set: readonly Field[] = [],
): Promise<void> {
  for (const group of groupBy(states, (state) => state.mapper.root).values()) {
    const mappers = [...new Set(group.map((state) => state.mapper))];
    const fields = [...new Set(mappers.flatMap(fieldsOf))];
    const keys = group.map((state) => effects.keyOf(state));
    const found = await readByKeys(link, mappers[0].root, fields, keys);
    group.forEach((state, i) => {
      const row = found.get(keyOfValues(keys[i]));
      if (!row) effects.deleted.add(state);
      else
        fields.forEach(
          (field, k) =>
            void (
              state.mapper.fields[field.index] === field && effects.stage(state, field, row[k], set.includes(field))
            ),
        );
    });
  }
}
