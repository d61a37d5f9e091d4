import { createCluster } from 'shardwise';
import { newDatabase } from '../test/support/databases.js';
import { delayed } from './delay-proxy.js';
import { ENTITIES } from './model.js';

/** Runs `work` with a new database of each kind, and drops them after it. */
export async function withShards(kinds, work) {
  const databases = [];
  const closers = [];
  for (const kind of kinds) databases.push(await newDatabase(kind));
  async function open({ delayMs = 0, engine = {}, ...options } = {}) {
    const proxies = new Map();
    const shards = {};
    for (const [i, database] of databases.entries()) {
      const isDelayed = delayMs > 0 && database.kind !== 'sqlite';
      if (isDelayed && !proxies.has(database.kind))
        proxies.set(database.kind, await delayed(database.address, delayMs));
      const url = isDelayed
        ? Object.assign(new URL(database.address), { port: new URL(proxies.get(database.kind).url).port }).href
        : undefined;
      shards[`s${i}`] = database.engine(engine, url);
    }
    const cluster = createCluster({ shards, entities: ENTITIES, ...options });
    closers.push(() => cluster.close(), ...Array.from(proxies.values(), ({ stop }) => stop));
    await cluster.createSchema();
    return cluster;
  }
  /** Dead rows and missing statistics would make each run slower than the last. */
  async function tidy() {
    for (const { kind, schema, alone, raw } of databases) {
      if (kind === 'postgres') await alone(`vacuum analyze ${schema}.users, ${schema}.posts`);
      if (kind === 'mysql') await raw('analyze table users');
    }
  }
  try {
    return await work({ databases, open, tidy });
  } finally {
    for (const close of closers) await close();
    for (const { drop } of databases) await drop();
  }
}
