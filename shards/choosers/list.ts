import { MappingError } from '../../lib/errors.js';
import { checkOptions, isPlainObject } from '../../lib/support.js';
import { builtIn, type Chooser } from './chooser.js';
import { normalizeKey } from './keys.js';

/** Names the keys of each shard. Any other key goes to `otherwise`; without that, it can be read but not written. */
export function listChooser(
  keysByShard: Readonly<Record<string, readonly unknown[]>>,
  options: { readonly otherwise?: string } = {},
): Chooser {
  checkOptions(options, ['otherwise'], 'listChooser()', MappingError);
  if (!isPlainObject(keysByShard) || !Object.values(keysByShard).every(Array.isArray))
    throw new MappingError('listChooser() takes a list of keys for each shard: { a: [1, 2], b: [3] }.');
  const owners = new Map<string, string>();
  for (const [shard, keys] of Object.entries(keysByShard)) {
    for (const key of keys.map(normalizeKey)) {
      const owner = owners.get(key) ?? shard;
      if (owner !== shard)
        throw new MappingError(`listChooser() has one key under both '${owner}' and '${shard}'. List each key once.`);
      owners.set(key, shard);
    }
  }
  const { otherwise } = options;
  const shards = [...Object.keys(keysByShard), ...(otherwise === undefined ? [] : [otherwise])];
  return builtIn<Chooser>(
    { shardForKey: (key) => owners.get(normalizeKey(key)) ?? otherwise },
    { kind: 'fixed', shards },
  );
}
