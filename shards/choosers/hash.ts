import { builtIn, type Chooser } from './chooser.js';
import { normalizeKey } from './keys.js';
import { servicesOf } from './services.js';

/** Hashes each key to one of 4,096 buckets. The databases record which shard has each bucket. */
export function hashChooser(): Chooser {
  return builtIn<Chooser>(
    { shardForKey: (key, context) => servicesOf(context, 'hashChooser()').bucketOwner(normalizeKey(key)) },
    { kind: 'hash' },
  );
}
