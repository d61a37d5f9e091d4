import { MappingError } from '../../lib/errors.js';
import { checkOptions } from '../../lib/support.js';
import { builtIn, type Chooser, type ChooserContext } from './chooser.js';
import { normalizeKey } from './keys.js';
import { servicesOf } from './services.js';

/** Options of `directoryChooser`. */
export interface DirectoryOptions<Key = unknown> {
  /** Places a key at its first write. The default spreads keys as the hash chooser does. */
  assign?(key: Key, context: ChooserContext): string | Promise<string>;
}

/** Keeps each key's shard in a table on the home shard, and caches it. A key that was never written is on no shard. */
export function directoryChooser<Key = unknown>(options: DirectoryOptions<Key> = {}): Chooser {
  checkOptions(options, ['assign'], 'directoryChooser()', MappingError);
  const { assign } = options;
  if (assign !== undefined && typeof assign !== 'function')
    throw new MappingError("The option assign of directoryChooser() takes a function from a key to a shard's id.");
  const shardsForKeys = (keys: readonly unknown[], context: ChooserContext) => {
    const services = servicesOf(context, 'directoryChooser()');
    const normalized = keys.map(normalizeKey);
    const place = async (i: number) => (assign ? assign(keys[i] as Key, context) : services.bucketOwner(normalized[i]));
    return services.directory(normalized, context.isWrite ? place : undefined);
  };
  return builtIn<Chooser>(
    { shardForKey: async (key, context) => (await shardsForKeys([key], context))[0] },
    { kind: 'directory', shardsForKeys },
  );
}
