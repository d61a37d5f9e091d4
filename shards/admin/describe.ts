import { type FoundTable, introspect } from '../../lib/schema/introspection.js';
import { apartOn } from '../commit/transaction.js';
import { preparedText } from '../prepared.js';
import type { Shard } from '../shard.js';
import type { Run } from '../topology/records.js';

/** A shard's tables as they really are, by their names in lower case. */
export function describeShard(shard: Shard, run: Run = apartOn(shard)): Promise<Map<string, FoundTable>> {
  return introspect(shard.dialect.schema.introspection, (sql) => run(preparedText(sql, 'internal')));
}
