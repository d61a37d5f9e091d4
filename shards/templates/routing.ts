import { shardOf } from '../../lib/query/options.js';
import type { Request } from '../../lib/session/backend.js';
import type { Router } from '../routing/router.js';
import type { Shard } from '../shard.js';
import type { Template } from './templates.js';

/** The one shard that a template's statement goes to, where that can be told at once. Otherwise it is routed in full. */
export function shardFor(
  { inventory, keys }: Template,
  values: readonly unknown[],
  { statement, options, candidates }: Request,
  router: Router,
): Shard | undefined {
  const { layout, tenant, chooser } = router;
  if (candidates || chooser.shardsForStatement || !router.trustsKeys || inventory.hasRawSql) return undefined;
  const onStatement = statement.spec.options.length > 0 ? shardOf(statement.spec.options) : undefined;
  const named = options.shard ?? onStatement;
  let shard: Shard | undefined;
  if (tenant) shard = router.ownerAtOnce(tenant.value);
  else if (named !== undefined) shard = router.member(named, 'The statement');
  else if (inventory.sharded.length === 0)
    shard = inventory.hasHomeTable || layout.current.length === 1 ? layout.home : undefined;
  else if (layout.knownHolders.length === 1 && layout.knowsAllHolders) [shard] = layout.knownHolders;
  else if (keys) {
    shard = router.ownerAtOnce(keys[0].valueIn(values));
    for (let i = 1; shard && i < keys.length; i++)
      if (router.ownerAtOnce(keys[i].valueIn(values)) !== shard) shard = undefined;
  }
  if (!shard || (named ?? shard.id) !== shard.id || (onStatement ?? shard.id) !== shard.id) return undefined;
  const lacksTables = inventory.hasHomeTable
    ? shard !== layout.home
    : inventory.hasReplicatedTable && !layout.current.includes(shard);
  return lacksTables ? undefined : shard;
}
