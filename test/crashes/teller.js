// Makes transfers until it is killed, and prints the name of each once it is acknowledged.
import { writeSync } from 'node:fs';
import { createCluster, listChooser } from 'shardwise';
import { ENTITIES, transfer } from './bank.js';

const { databases, keys, name, killAtStep } = JSON.parse(process.argv[2]);
const shards = {};
for (const [id, { kind, address, schema }] of Object.entries(databases))
  shards[id] = (await import(`shardwise/${kind}`))[kind](address, schema ? { schema } : {});
const cluster = createCluster({ shards, entities: ENTITIES, chooser: listChooser(keys) });

if (killAtStep) {
  await cluster.recover();
  await cluster.transaction(async (session) => {
    await transfer(session, name, [1, 2, 3]);
    let step = 0;
    cluster.on('statement', () => ++step === killAtStep && process.kill(process.pid, 'SIGKILL'));
  });
  writeSync(1, `${name}\n`);
  await cluster.close();
} else {
  const work = async (accounts, worker) => {
    for (let n = 0; ; n++) {
      await cluster.transaction((session) => transfer(session, `${name}.${worker}.${n}`, accounts), { retries: 50 });
      writeSync(1, `${name}.${worker}.${n}\n`);
    }
  };
  await Promise.all(
    [
      [1, 2, 3],
      [4, 5],
      [5, 6],
    ].map(work),
  );
}
