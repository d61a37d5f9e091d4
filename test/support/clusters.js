import test from 'ava';
import { createCluster, listChooser } from 'shardwise';
import { recordStatements } from '../mssql/corpus.js';
import { isAvailable, newDatabase } from './databases.js';

/** The engines of the shards a, b and c, with their options. */
export const SETUPS = {
  sqlite: [['sqlite'], ['sqlite', { returning: false }], ['sqlite', { workers: true }]],
  postgres: [['postgres'], ['postgres', { returning: false }], ['postgres']],
  mariadb: [['mysql'], ['mysql', { returning: false }], ['mysql']],
  mixed: [['sqlite'], ['postgres'], ['mysql']],
  ...(isAvailable('mssql') ? { mssql: [['mssql'], ['mssql', { returning: false }], ['mssql']] } : {}),
};

/** Keys 1 and 4 share a shard. */
export const KEYS = { a: [1, 4], b: [2], c: [3] };

const ENTITY_KINDS = ['select', 'insert', 'update', 'delete'];

/** A cluster over new databases, which goes when the test ends. */
export async function openCluster(t, setup, entities, { engine: engineOptions, create = true, ...options } = {}) {
  const ids = setup.map((_, i) => String.fromCharCode(97 + i));
  const databases = Object.fromEntries(
    await Promise.all(ids.map(async (id, i) => [id, await newDatabase(setup[i][0])])),
  );
  const shards = Object.fromEntries(
    ids.map((id, i) => [id, databases[id].engine({ ...setup[i][1], ...engineOptions })]),
  );
  const clusters = [];
  t.teardown(async () => {
    for (const opened of clusters) await opened.close();
    await Promise.all(Object.values(databases).map((database) => database.drop()));
  });
  /** Another process's view of the same databases. */
  const reopen = (changes = {}) => {
    const chooser = ids.length === 3 ? listChooser(KEYS) : undefined;
    return clusters[clusters.push(createCluster({ shards, entities, chooser, ...options, ...changes })) - 1];
  };
  const cluster = reopen();
  // The random tests' generators are sampled by the dialect's own test.
  if (process.env.RECORDED_STATEMENTS && !test.meta.file.includes('random-'))
    for (const engine of Object.values(shards)) recordStatements(process.env.RECORDED_STATEMENTS, engine);
  if (create) await cluster.createSchema();
  const events = [];
  cluster.on('statement', (event) => events.push(event));
  return {
    cluster,
    shards,
    databases,
    reopen,
    events,
    session: create ? cluster.session() : undefined,
    /** The statements on entity tables since the last call, as 'a select'. */
    sent: () =>
      events
        .splice(0)
        .filter(({ kind }) => ENTITY_KINDS.includes(kind))
        .map(({ shard, kind }) => `${shard} ${kind}`)
        .sort(),
    async save(...objects) {
      await cluster.transaction((session) => session.add(...objects));
      events.length = 0;
    },
    /** What a new session sees. */
    read: (statement, callOptions) => reopenOnce().transaction((session) => session.all(statement, callOptions)),
  };

  function reopenOnce() {
    reopenOnce.cluster ??= reopen();
    return reopenOnce.cluster;
  }
}

export function testOn(setups, title, body) {
  for (const [name, setup] of Object.entries(setups)) {
    const declare = setup.every(([kind]) => isAvailable(kind)) ? test.serial : test.serial.skip;
    declare(`${title} [${name}]`, (t) =>
      body(t, (entities, options) => openCluster(t, setup, entities, options), name),
    );
  }
}

/** Runs a test on three shards of each engine, and on one of each. */
export const everywhere = (title, body) => testOn(SETUPS, title, body);

/** For behaviour that no engine has a part in. */
export const onSqlite = (title, body) => testOn({ sqlite: SETUPS.sqlite }, title, body);

/** Asserts the class of the error, whether it is thrown at once or later. */
export function refuses(t, type, work, message) {
  return t.throwsAsync(async () => work(), { instanceOf: type, ...(message ? { message } : {}) });
}

export const ids = (objects) => [...objects].map((object) => object.id);
export const sorted = (values) => [...values].sort((a, b) => (a < b ? -1 : a > b ? 1 : 0));
