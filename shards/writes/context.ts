import { RoutingError, TenantViolationError } from '../../lib/errors.js';
import type { Mapper } from '../../lib/mapping/mapper.js';
import type { Tenant } from '../../lib/query/tenancy.js';
import type { Backend } from '../../lib/session/backend.js';
import type { IdentityMap } from '../../lib/session/identity-map.js';
import type { Connections } from '../commit/connections.js';
import type { IdAllocator } from '../ids.js';
import type { Pin } from '../pin.js';
import type { Router } from '../routing/router.js';
import type { Shard } from '../shard.js';

/** What one write, or one flush, works with. */
export interface WriteContext {
  readonly backend: Backend;
  readonly objects: IdentityMap;
  readonly pin: Pin;
  readonly router: Router;
  readonly connections: Connections;
  readonly ids: IdAllocator;
  readonly tenant: Tenant | undefined;
  readonly allowSharedWrites: boolean;
  readonly signal: AbortSignal | undefined;
}

export function checkSharedWrite({ tenant, allowSharedWrites }: WriteContext, mapper: Mapper): void {
  if (!tenant || allowSharedWrites || mapper.isSharded) return;
  throw new TenantViolationError(
    `${mapper.name} is shared by all tenants, so a tenant's session may not write it. Open the session with allowSharedWrites: true, or without a tenant.`,
  );
}

/** The shards that hold an entity that is not sharded. A write to it cannot be kept to some of them. */
export function sharedShards({ router }: WriteContext, mapper: Mapper, named?: string): Shard[] {
  const { layout } = router;
  if (!mapper.isReplicated) return [layout.home];
  if (named !== undefined && layout.members.length > 1) {
    throw new RoutingError(
      `${mapper.name} is replicated, so a write to one shard would make the copies differ. Leave out the shard.`,
      { shard: named },
    );
  }
  return layout.copies;
}

export function changedShardKey({ tenant }: WriteContext, subject: string): Error {
  if (tenant)
    return new TenantViolationError(
      `${subject} would give the row to another tenant, which a tenant's session cannot do.`,
    );
  return new RoutingError(
    `${subject} would change the row's shard key, which decides where it lives. Delete the row and add a new one.`,
  );
}

export function crossedKeys({ tenant }: WriteContext, subject: string): Error {
  if (tenant)
    return new TenantViolationError(
      `${subject} does not point at a row of this session's tenant. Refer only to the tenant's own rows.`,
    );
  return new RoutingError(
    `${subject} would link rows of two shard keys, which must be able to live apart. Keep to one key, or declare the foreign key crossShard.`,
  );
}
