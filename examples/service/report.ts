// The operator's route, whose session has no tenant and so reads every shard.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { FastifyInstance } from 'fastify';
import { avg, type Cluster, count, countDistinct, select } from 'shardwise';
import { HttpError } from './errors.js';
import { Ticket } from './ticket.js';

const { status, tenant, priority } = Ticket.c;
const BY_STATUS = select({ status, tickets: count(), tenants: countDistinct(tenant), meanPriority: avg(priority) })
  .groupBy(status)
  .orderBy(status);
const BUSIEST = select({ tenant, tickets: count() }).groupBy(tenant).orderBy(count().desc(), tenant).limit(10);

const digest = (text: string) => createHash('sha256').update(text).digest();

/** Without a token, nobody gets the report. */
export function reportRoute(app: FastifyInstance, cluster: Cluster, token: string | undefined): void {
  app.get('/report', async ({ headers: { authorization = '' } }) => {
    if (!token || !timingSafeEqual(digest(authorization), digest(`Bearer ${token}`)))
      throw new HttpError(401, 'UNAUTHORIZED', 'The report needs ADMIN_TOKEN as a bearer token.');
    return cluster.transaction(async (session) => ({
      byStatus: await session.all(BY_STATUS, { timeoutMs: 10_000 }),
      busiest: await session.all(BUSIEST, { timeoutMs: 10_000 }),
    }));
  });
}
