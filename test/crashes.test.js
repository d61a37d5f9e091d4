import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { listChooser } from 'shardwise';
import { audit, ENTITIES, openAccounts, preparedBranches } from './crashes/bank.js';
import { seed } from './random/dice.js';
import { testOn } from './support/clusters.js';

const keys = { a: [1, 4], b: [2, 5], c: [3, 6] };
const ATOMIC = {
  mixed: [['sqlite'], ['postgres'], ['mysql']],
  servers: [['postgres'], ['mysql'], ['postgres']],
  mariadb: [['mysql'], ['mysql'], ['mysql']],
};

async function openBank(open) {
  const opened = await open(ENTITIES, { chooser: listChooser(keys) });
  await openAccounts(opened.cluster, [1, 2, 3, 4, 5, 6]);
  return opened;
}

/** Resolves, once the process is gone, to the transfers that it acknowledged. */
async function runTeller(databases, options, killAfterMs) {
  const child = spawn(process.execPath, ['test/crashes/teller.js', JSON.stringify({ databases, keys, ...options })], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  let printed = '';
  child.stdout.on('data', (chunk) => {
    printed += chunk;
  });
  if (killAfterMs !== undefined) child.stdout.once('data', () => setTimeout(() => child.kill('SIGKILL'), killAfterMs));
  const [code, signal] = await once(child, 'close');
  if (code) throw new Error('The teller failed.');
  return { acknowledged: printed.split('\n').filter(Boolean), wasKilled: signal === 'SIGKILL' };
}

/** A request that was on its way at the kill may prepare a branch just after recovery has looked. */
async function recoverFully(clusters, databases) {
  const reports = [];
  for (let round = 0; round === 0 || (round < 3 && (await preparedBranches(databases)).length > 0); round++) {
    await sleep(20);
    reports.push(...(await Promise.all(clusters.map((cluster) => cluster.recover()))));
  }
  const total = (key) => reports.reduce((sum, report) => sum + report[key], 0);
  return {
    committed: total('committed'),
    rolledBack: total('rolledBack'),
    partial: reports.flatMap(({ partial }) => partial),
  };
}

testOn(ATOMIC, 'a kill at each step of a commit leaves all of it or none', async (t, open) => {
  const { cluster, databases } = await openBank(open);
  const outcomes = [];
  for (let step = 1, wasKilled = true; wasKilled; step++) {
    ({ wasKilled } = await runTeller(databases, { name: `step ${step}`, killAtStep: step }));
    const { committed, rolledBack, partial } = await recoverFully([cluster], databases);
    const isThere = (await audit(cluster)).has(`step ${step}`);
    t.deepEqual([await preparedBranches(databases), partial], [[], []]);
    outcomes.push(`${isThere ? 'kept' : 'gone'}${committed + rolledBack > 0 ? ' by recovery' : ''}`);
  }
  t.deepEqual([...new Set(outcomes)], ['gone', 'gone by recovery', 'kept by recovery', 'kept']);
});

testOn(
  { mixed: ATOMIC.mixed, servers: ATOMIC.servers },
  'kills at random moments lose no acknowledged transfer',
  async (t, open) => {
    t.timeout(7_200_000);
    const { cluster, databases, reopen } = await openBank(open);
    const other = reopen();
    const delays = fc.sample(fc.noBias(fc.integer({ min: 0, max: 60 })), {
      seed,
      numRuns: Number(process.env.KILLS ?? 12) / 2,
    });
    let recovered = 0;
    for (const [i, delay] of delays.entries()) {
      const { acknowledged } = await runTeller(databases, { name: `run ${i}` }, delay);
      const { committed, rolledBack } = await recoverFully([cluster, other], databases);
      recovered += committed + rolledBack;
      const present = await audit(cluster);
      t.deepEqual([acknowledged.filter((name) => !present.has(name)), await preparedBranches(databases)], [[], []]);
    }
    t.log(`${delays.length} kills, ${recovered} commits settled by recovery`);
  },
);

testOn({ mixed: ATOMIC.mixed }, 'a cluster settles what it finds when it starts', async (t, open) => {
  const { databases, reopen } = await openBank(open);
  await runTeller(databases, { name: 'decided', killAtStep: 4 });
  t.is((await preparedBranches(databases)).length, 2);
  const fresh = reopen();
  await fresh.locate(1);
  while ((await preparedBranches(databases)).length > 0) await sleep(20);
  t.deepEqual([...(await audit(fresh))], ['decided']);
});

testOn({ mixed: ATOMIC.mixed }, "recovery leaves another cluster's branches alone", async (t, open) => {
  const [own, foreign] = [await openBank(open), await openBank(open)];
  await runTeller(foreign.databases, { name: 'undecided', killAtStep: 3 });
  t.deepEqual(await own.cluster.recover(), { committed: 0, rolledBack: 0, partial: [] });
  t.is((await preparedBranches(foreign.databases)).length, 2);
  t.is((await recoverFully([foreign.cluster], foreign.databases)).rolledBack, 1);
});

testOn(
  { sqlite: [['sqlite'], ['sqlite'], ['sqlite']] },
  'a crash between plain commits is reported, once',
  async (t, open) => {
    const { cluster, databases } = await openBank(open);
    const reports = [];
    for (let step = 3; step <= 6; step++) {
      await runTeller(databases, { name: `step ${step}`, killAtStep: step });
      reports.push(
        (await cluster.recover()).partial.map(({ committed, uncommitted }) => `${committed} not ${uncommitted}`),
      );
    }
    t.deepEqual(reports, [[], ['a not b,c'], ['a,b not c'], []]);
  },
);

testOn(
  { xa: [['sqlite'], ['mysql'], ['mysql']] },
  'a process that does not know the deciding shard undoes nothing',
  async (t, open) => {
    const { cluster, databases, shards, reopen } = await open(ENTITIES, { chooser: listChooser(keys), create: false });
    const outdated = reopen({ shards: { b: shards.b, c: shards.c }, chooser: listChooser({ b: keys.b, c: keys.c }) });
    await outdated.createSchema();
    await cluster.createSchema();
    await openAccounts(cluster, [1, 2, 3]);
    await runTeller(databases, { name: 'decided', killAtStep: 4 });
    t.deepEqual(await outdated.recover(), { committed: 0, rolledBack: 0, partial: [] });
    t.is((await cluster.recover()).committed, 1);
    t.deepEqual([...(await audit(cluster))], ['decided']);
  },
);
