// A cluster grows while other processes use it, and the process that moves its keys is killed.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import * as api from 'shardwise';
import { CHOOSERS, Customer, ENTITIES, Order, range, stock } from './moves/shop.js';
import { runScript, shardsSource } from './support/child.js';
import { openCluster, testOn } from './support/clusters.js';
import { newDatabase } from './support/databases.js';

const { select, count } = api;
const TENANTS = 30;

function start(t, settings) {
  const child = spawn(process.execPath, ['test/moves/process.js', JSON.stringify({ tenants: TENANTS, ...settings })], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  let output = '';
  child.stdout.on('data', (chunk) => {
    output += chunk;
  });
  t.teardown(() => child.kill('SIGKILL'));
  const said = (word) =>
    output
      .split('\n')
      .slice(0, -1)
      .filter((line) => line.startsWith(word))
      .map((line) => line.split(' ').slice(1));
  return {
    child,
    said,
    ended: once(child, 'close'),
    async keepsWorking() {
      const [wrote, read] = [said('wrote').length, said('read').length];
      while (child.exitCode === null && (said('wrote').length < wrote + TENANTS || said('read').length < read + 5))
        await sleep(20);
    },
  };
}

async function grow(t, open, chooser, kind) {
  const {
    cluster,
    databases: own,
    shards,
    reopen,
  } = await open(ENTITIES, { chooser: CHOOSERS[chooser](), leaseMs: 200 });
  await stock(cluster, TENANTS, 60);
  const c = await newDatabase(kind);
  t.teardown(c.drop);
  return { databases: { ...own, c }, grown: reopen({ shards: { ...shards, c: c.engine() } }) };
}

for (const [chooser, setup, added, killAt] of [
  ['hashChooser', [['sqlite'], ['postgres']], 'mysql', 'copying'],
  ['directoryChooser', [['mysql'], ['sqlite']], 'postgres', 'deleting'],
  ['hashChooser', [['postgres'], ['mysql']], 'sqlite', 'switched'],
]) {
  testOn(
    { [`${chooser}, killed while ${killAt}`]: [...setup, [added]] },
    'two shards become three under writers and readers',
    async (t) => {
      const { databases, grown } = await grow(t, (...args) => openCluster(t, setup, ...args), chooser, added);
      const application = start(t, { databases, chooser, role: 'application' });
      await application.keepsWorking();
      t.deepEqual(await start(t, { databases, chooser, role: 'mover', killAt }).ended, [null, 'SIGKILL']);
      t.deepEqual(await start(t, { databases, chooser, role: 'mover' }).ended, [0, null]);
      await application.keepsWorking();
      application.child.stdin.end();
      t.deepEqual(await application.ended, [0, null]);

      t.deepEqual([...new Set(application.said('read').map(String))], [`${TENANTS},${TENANTS * 60},${TENANTS * 60}`]);
      const wrote = application.said('wrote');
      const session = grown.session();
      const notes = await session.all(
        select({ tenant: Customer.c.tenant, note: Order.c.note }).from(Order).join(Customer).where(Order.c.note.ne('')),
      );
      t.deepEqual(notes.map(({ tenant, note }) => `${tenant},${note}`).sort(), wrote.map(String).sort());
      t.deepEqual(
        await session.all(
          select(Order.c.amount)
            .where(Order.c.id.in(range(TENANTS).map((n) => n * 100 + 1)))
            .orderBy(Order.c.id),
        ),
        range(TENANTS).map((n) => 1 + wrote.filter(([tenant]) => tenant === String(n)).length),
      );
      t.true((await session.one(select(count()).from(Customer), { shard: 'c' })) >= 5);
      t.deepEqual((await grown.verify()).problems, []);
    },
  );
}

testOn(
  { 'SQLite and PostgreSQL': [['sqlite'], ['postgres']] },
  'a move that is killed at any commit can be finished or undone',
  async (t, open) => {
    t.timeout(900_000);
    const stride = Number(process.env.KILL_STRIDE ?? 5);
    for (let killAt = 1 + (Number(process.env.SEED ?? 1) % stride), signal = 'SIGKILL'; signal; killAt += stride) {
      const { databases, grown } = await grow(t, open, 'hashChooser', 'sqlite');
      const totals = () =>
        Promise.all([Customer, Order].map((entity) => grown.session().one(select(count()).from(entity))));
      [, signal] = await start(t, { databases, chooser: 'hashChooser', role: 'mover', killAt }).ended;
      t.deepEqual(await totals(), [TENANTS, TENANTS * 60], `after commit ${killAt}`);
      await (killAt % 2 === 0 ? grown.cancelMove().then(() => grown.createSchema()) : grown.rebalance());
      t.deepEqual(
        [await totals(), (await grown.verify()).problems],
        [[TENANTS, TENANTS * 60], []],
        `after commit ${killAt}`,
      );
      await grown.close();
    }
  },
);

testOn(
  { 'SQLite to PostgreSQL': [['sqlite'], ['postgres']] },
  'a tenant of a million rows moves in bounded memory',
  async (t, open) => {
    t.timeout(900_000);
    const { cluster, databases } = await open(ENTITIES, {
      chooser: api.directoryChooser({ assign: () => 'a' }),
      leaseMs: 100,
    });
    await stock(cluster, 1, 1);
    await databases.a.raw(`with recursive n (i) as (select 1 union all select i + 1 from n where i < 999999)
    insert into orders (id, customer_id, note, amount) select 1000 + i, 1, 'an order that takes up some room ' || i, 1 from n`);
    const output = await runScript(
      `import { createCluster, directoryChooser } from 'shardwise';
    import { ENTITIES } from './test/moves/shop.js';
    const cluster = createCluster({ shards: ${shardsSource(databases)}, entities: ENTITIES, chooser: directoryChooser(), leaseMs: 100 });
    console.log((await cluster.moveKey(1, 'b')).moves[0].rows);
    await cluster.close();`,
      { flags: ['--max-old-space-size=64'] },
    );
    const held = await Promise.all(
      ['a', 'b'].map(async (id) => Number((await databases[id].raw('select count(*) from orders'))[0][0])),
    );
    t.deepEqual([output, held], ['1000001', [0, 1_000_000]]);
  },
);
