// One process of an application or an operator, which prints what it has been told is done.
import { writeSync } from 'node:fs';
import * as api from 'shardwise';
import { CHOOSERS, Customer, ENTITIES, Order, range } from './shop.js';

const { databases, role, chooser, tenants, killAt } = JSON.parse(process.argv[2]);
const shards = {};
for (const [id, { kind, address, schema }] of Object.entries(databases))
  shards[id] = (await import(`shardwise/${kind}`))[kind](address, {
    ...(schema && { schema }),
    ...(kind === 'sqlite' && { synchronous: 'normal' }),
  });
const cluster = api.createCluster({ shards, entities: ENTITIES, chooser: CHOOSERS[chooser](), leaseMs: 200 });
const say = (...words) => writeSync(1, `${words.join(' ')}\n`);
const { select, update, count, sum } = api;

if (role === 'mover') {
  let sent = 0;
  const die = () => process.kill(process.pid, 'SIGKILL');
  cluster.on('statement', ({ sql }) => sql === 'COMMIT' && ++sent === killAt && die());
  await cluster.rebalance({ onProgress: ({ phase, rows }) => phase === killAt && rows > 0 && die() });
} else {
  let isOver = false;
  process.stdin
    .on('end', () => {
      isOver = true;
    })
    .resume();
  const writer = async (worker) => {
    for (let n = 0; !isOver; n++) {
      const [tenant, note] = [1 + ((worker * 7 + n) % tenants), `${worker}.${n}`];
      const work = async (session) => {
        const customer = await session.one(select(Customer).where(Customer.c.tenant.eq(tenant)));
        session.add(new Order({ customer, note, amount: 0 }));
        // The sum stays the same, and the first order counts the tenant's writes.
        for (const [id, step] of [
          [1, 1],
          [2, -1],
        ])
          await session.execute(
            update(Order)
              .set({ amount: Order.c.amount.plus(step) })
              .where(Order.c.id.eq(tenant * 100 + id)),
          );
      };
      await cluster.transaction(work, { retries: 20, ...(worker === 1 ? {} : { tenant }) });
      say('wrote', tenant, note);
      await new Promise((resolve) => setTimeout(resolve, 2));
    }
  };
  const reader = async () => {
    while (!isOver) {
      const totals = select({ customers: api.countDistinct(Customer.c.id), amount: sum(Order.c.amount) })
        .from(Customer)
        .join(Order);
      const { customers, amount } = await cluster.session().one(totals);
      say(
        'read',
        customers,
        amount,
        await cluster.session().one(select(count()).from(Order).where(Order.c.note.eq(''))),
      );
      await new Promise((resolve) => setTimeout(resolve, 2));
    }
  };
  await Promise.all([...range(3).map(writer), reader(), reader()]);
}
await cluster.close();
