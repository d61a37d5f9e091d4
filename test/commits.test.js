import { setTimeout as sleep } from 'node:timers/promises';
import {
  CommitInDoubtError,
  count,
  hashChooser,
  PartialCommitError,
  ShardUnavailableError,
  select,
  sql,
  UnsupportedQueryError,
  update,
} from 'shardwise';
import { Account, audit, ENTITIES, Entry, openAccounts, preparedBranches, transfer } from './crashes/bank.js';
import { everywhere, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';
import { startProxy } from './support/proxy.js';

const mixed = { mixed: SETUPS.mixed };
const deciders = { postgres: [['postgres'], ['mysql'], ['postgres']], mariadb: [['mysql'], ['postgres'], ['mysql']] };
const pay = (cluster, name, accounts = [1, 2, 3]) =>
  cluster.transaction((session) => transfer(session, name, accounts));

async function openBank(open, options) {
  const opened = await open(ENTITIES, options);
  for (const id of [1, 2, 3]) await openAccounts(opened.cluster, [id]);
  opened.events.length = 0;
  return opened;
}

/** Another process's view, in which one shard is behind a proxy. */
async function throughProxy(t, { databases, shards, reopen }, id) {
  const proxy = await startProxy(databases[id].address);
  t.teardown(() => proxy.stop());
  const cluster = reopen({ shards: { ...shards, [id]: databases[id].engine({}, proxy.url) } });
  await cluster.recover();
  return { proxy, cluster };
}

everywhere('a transaction that changed one shard commits plainly, even when it must be atomic', async (t, open) => {
  const { cluster, events } = await openBank(open, { commit: 'atomic' });
  await cluster.transaction((session) =>
    session.execute(update(Account).set({ balance: 5 }).where(Account.c.id.plus(0).eq(3))),
  );
  t.deepEqual(
    [...new Set(events.flatMap(({ kind, sql: text }) => (kind === 'update' ? [] : [text])))],
    ['BEGIN', 'COMMIT'],
  );
});

testOn(
  { ...mixed, ...deciders },
  'shards that can prepare commit as one, in whatever order they were written',
  async (t, open) => {
    const { cluster, databases } = await openBank(open, { commit: 'atomic' });
    for (const accounts of [
      [1, 2, 3],
      [3, 2, 1],
      [3, 1],
      [2, 3],
    ])
      await pay(cluster, accounts.join(), accounts);
    t.deepEqual([(await audit(cluster)).size, await preparedBranches(databases)], [4, []]);
  },
);

onSqlite('two shards that cannot prepare are refused by atomic, before anything commits', async (t, open) => {
  const { cluster } = await openBank(open, { commit: 'atomic' });
  await refuses(t, UnsupportedQueryError, () => pay(cluster, 'x'), /Nothing was committed/);
  t.is((await audit(cluster)).size, 0);
});

testOn(mixed, 'a branch that fails to prepare undoes the others', async (t, open) => {
  const { cluster, databases } = await openBank(open);
  await databases.b.raw('alter table entries add unique (amount) deferrable initially deferred');
  await pay(cluster, 'first');
  await t.throwsAsync(pay(cluster, 'second'), { code: 'UNIQUE_VIOLATION' });
  t.deepEqual([[...(await audit(cluster))], await preparedBranches(databases)], [['first'], []]);
});

onSqlite('a failure between plain commits names who committed', async (t, open) => {
  const { cluster, databases, read } = await openBank(open);
  await databases.b.raw('create table late (account integer references accounts (id) deferrable initially deferred)');
  const error = await refuses(t, PartialCommitError, () =>
    cluster.transaction(async (session) => {
      await transfer(session, 'x', [1, 2, 3]);
      await session.execute(sql`insert into late values (99)`, { shard: 'b' });
    }),
  );
  t.deepEqual([error.committed, error.uncommitted], [['a', 'c'], ['b']]);
  t.deepEqual(await read(select(Entry.c.account).orderBy(Entry.c.account)), [1, 3]);
});

testOn(deciders, 'a lost reply to the deciding COMMIT is resolved', async (t, open) => {
  const bank = await openBank(open);
  const { proxy, cluster } = await throughProxy(t, bank, 'a');
  proxy.cutAt(/COMMIT\b/, 'reply');
  await pay(cluster, 'arrived');
  proxy.cutAt(/COMMIT\b/, 'request');
  await refuses(t, ShardUnavailableError, () => pay(cluster, 'lost'));
  t.deepEqual([[...(await audit(bank.cluster))], await preparedBranches(bank.databases)], [['arrived'], []]);
});

testOn(deciders, 'a commit whose decider stays away is in doubt, and settles when that is back', async (t, open) => {
  const bank = await openBank(open);
  const { proxy, cluster } = await throughProxy(t, bank, 'a');
  proxy.cutAt(/COMMIT\b/, 'reply', { staysDown: true });
  await refuses(t, CommitInDoubtError, () => pay(cluster, 'x'));
  await refuses(t, ShardUnavailableError, () => cluster.recover());
  t.is((await preparedBranches(bank.databases)).length, 2);
  proxy.isDown = false;
  while ((await preparedBranches(bank.databases)).length > 0) await sleep(50);
  t.deepEqual([...(await audit(cluster))], ['x']);
});

for (const id of ['b', 'c']) {
  testOn(
    mixed,
    `a connection to ${id} that is cut at any step of its branch leaves the commit whole`,
    async (t, open) => {
      const bank = await openBank(open);
      const { proxy, cluster } = await throughProxy(t, bank, id);
      for (const loses of ['request', 'reply']) {
        proxy.cutAt(/PREPARE /, loses);
        await refuses(t, ShardUnavailableError, () => pay(cluster, `unprepared ${loses}`));
        await cluster.recover();
        proxy.cutAt(/COMMIT PREPARED|XA COMMIT/, loses);
        await pay(cluster, loses);
        await cluster.recover();
      }
      t.deepEqual(
        [[...(await audit(cluster))].sort(), await preparedBranches(bank.databases)],
        [['reply', 'request'], []],
      );
    },
  );
}

testOn({ ...mixed, ...deciders }, 'recovery is safe beside live commits and another recovery', async (t, open) => {
  const { cluster, reopen, databases } = await openBank(open);
  let isBusy = true;
  let rolledBack = 0;
  const recoveries = [reopen(), reopen()].map(async (other) => {
    while (isBusy) {
      const report = await other.recover();
      rolledBack += report.rolledBack;
    }
  });
  for (let n = 0; n < 40; n++) await pay(cluster, String(n));
  isBusy = false;
  await Promise.all(recoveries);
  t.deepEqual([(await audit(cluster)).size, rolledBack, await preparedBranches(databases)], [40, 0, []]);
});

testOn({ postgres: SETUPS.postgres }, 'the fence of a lone commit takes no round trip of its own', async (t, open) => {
  const { cluster, events } = await openBank(open, { chooser: hashChooser() });
  await cluster.transaction((session) =>
    session.execute(update(Account).set({ balance: 5 }).where(Account.c.id.eq(3))),
  );
  t.deepEqual(
    events.map(({ kind }) => kind),
    ['transaction', 'update', 'transaction'],
  );
});

everywhere('recovery clears old records, and only those', async (t, open) => {
  const { cluster, databases } = await openBank(open);
  const held = async () =>
    (await Promise.all(Object.values(databases).map(({ raw }) => raw('select id from shardwise_commits')))).flat()
      .length;
  await pay(cluster, 'old');
  const perCommit = await held();
  for (const { raw } of Object.values(databases)) await raw('update shardwise_commits set created_at = 0');
  await pay(cluster, 'new');
  t.deepEqual([(await cluster.recover()).partial, await held(), perCommit > 0], [[], perCommit, true]);
});

testOn(mixed, 'a rollback of several shards leaves nothing', async (t, open) => {
  const { session, read } = await openBank(open);
  await transfer(session, 'x', [3, 2, 1]);
  await session.rollback();
  await transfer(session, 'y', [3, 2, 1]);
  await session.commit();
  t.deepEqual(await read(select(count()).from(Entry)), [3]);
});
