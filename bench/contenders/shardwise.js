import { createCluster, select, selectinLoad } from 'shardwise';
import { ENTITIES, User } from '../model.js';
import { renamed } from './connections.js';

export function open(target) {
  const cluster = createCluster({ shards: { s0: target.engine() }, entities: ENTITIES });
  const { id, tenant, active, posts } = User.c;
  return {
    get: (key) => cluster.session().get(User, key),
    load: () => cluster.session().all(select(User)),
    add: (rows) => cluster.transaction((session) => session.add(...rows.map((row) => new User(row)))),
    change: (count) =>
      cluster.transaction(async (session) => {
        for (const user of await session.all(select(User).where(id.lte(count)))) user.name = renamed(user);
      }),
    routed: (key) => cluster.session().all(select(User).where(tenant.eq(key), active.eq(true)).orderBy(id).limit(5)),
    family: (key) => cluster.session().all(select(User).where(tenant.eq(key)).options(selectinLoad(posts))),
    close: () => cluster.close(),
  };
}
