import { shardOf } from '../lib/query/options.js';
import type { Request } from '../lib/session/backend.js';
import type { StatementState } from './choosers/chooser.js';
import { intersect, type Router, type ShardSet } from './routing/router.js';

/** The shards whose sharded rows a statement may see, and who said so. */
export interface Restriction {
  readonly shards: ShardSet;
  readonly reason: string;
}

const UNRESTRICTED: Restriction = { shards: undefined, reason: '' };

/** The shard that the user named, in the call or on the statement. */
export function namedShard({ statement, options }: Request): string | undefined {
  return options.shard ?? shardOf(statement.spec.options);
}

export async function restrictionOf(request: Request, router: Router): Promise<Restriction> {
  const { statement, options, purpose, candidates } = request;
  const { tenant, chooser } = router;
  let restriction = UNRESTRICTED;
  const narrow = (shards: ShardSet, reason: string) => {
    if (shards) restriction = { shards: intersect(restriction.shards, shards), reason };
  };
  if (tenant && router.trustsKeys)
    narrow(await router.resolve({ kind: 'keys', keys: [tenant.value] }), "the tenant's shard");
  for (const named of [shardOf(statement.spec.options), options.shard])
    if (named !== undefined) narrow(new Set([router.member(named, 'The statement')]), 'the shard was named');
  if (candidates) narrow(router.setOf(candidates, 'The chooser'), "the chooser's shardsForIdentity");
  else if (chooser.shardsForStatement && namedShard(request) === undefined && statement.kind !== 'insert') {
    const state: StatementState = {
      statement,
      kind: statement.kind,
      options,
      tenant: tenant?.value,
      isRelationshipLoad: purpose === 'relationship' || purpose === 'cascade',
      isColumnLoad: purpose === 'columns',
    };
    const ids = await chooser.shardsForStatement(state, router.context(false));
    narrow(router.setOf(ids, 'shardsForStatement() of the chooser'), "the chooser's shardsForStatement");
  }
  return restriction;
}
