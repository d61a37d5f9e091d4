// Everyday work on one database, against the raw driver and other libraries.
import { insert } from 'shardwise';
import { withShards } from './databases.js';
import { compare, inTurn, range } from './measure.js';
import { fillUsers, Post, TENANTS, userRows } from './model.js';

const ROWS = 10_000;
const CONTENDERS = ['raw', 'shardwise', 'kysely', 'drizzle', 'typeorm', 'mikro-orm'];
/** These take seconds for a round, so they run in fewer. */
const SLOW = ['typeorm', 'mikro-orm'];

/** Drivers give numbers, flags and dates in different forms. */
const digest = (users) =>
  users
    .map((user) =>
      [
        user.id,
        user.tenant,
        user.name,
        user.email,
        user.age,
        user.score,
        Number(user.active),
        Number(new Date(user.created)),
      ].join(),
    )
    .sort()
    .join('\n');

/** The small reads keep a value of each object and drop the rest, as a request would. */
function worksOn(database, tidy) {
  const facts = async (where) =>
    String(await database.raw(`select count(*), sum(length(name)), sum(age), max(created) from users where ${where}`));
  const undoing = (where, undo) => async () => {
    const result = await facts(where);
    await database.raw(undo);
    await tidy();
    return result;
  };
  const postsOf = (user) => Array.from(user.posts, ({ title }) => title).concat(user.email);
  return {
    get: {
      title: '2,000 gets by key, a new session each',
      run: (db) => inTurn(2000, async (i) => (await db.get(1 + ((i * 37) % ROWS))).email),
    },
    load: { title: 'load 10,000 tracked objects', run: (db) => db.load(), after: digest },
    add: {
      title: 'add and commit 10,000 objects',
      before: () => userRows(ROWS, ROWS + 1),
      run: (db, rows) => db.add(rows),
      after: undoing(`id > ${ROWS}`, `delete from users where id > ${ROWS}`),
    },
    change: {
      title: 'load, change and commit 1,000',
      run: (db) => db.change(1000),
      after: undoing('id <= 1000', "update users set name = 'user ' || id where id <= 1000"),
    },
    routed: {
      title: '1,000 freshly built routed selects',
      run: (db) => inTurn(TENANTS, async (i) => (await db.routed(i)).map(({ email }) => email)),
    },
    family: {
      title: '300 loads of 10 parents with 30 children',
      run: (db) => inTurn(300, async (i) => (await db.family(i)).map(postsOf)),
      after: (lists) => lists.flat(2).sort().join(),
    },
  };
}

export async function* peers({ rounds, engines, wants }) {
  for (const engine of engines.filter((kind) => kind !== 'mysql')) {
    yield* await withShards([engine], async ({ databases: [database], open, tidy }) => {
      const cluster = await open();
      await fillUsers(cluster, ROWS);
      const posts = range(ROWS * 3).map((id) => ({ id, userId: 1 + (id % ROWS), title: `post ${id}` }));
      await cluster.transaction((session) => session.execute(insert(Post).values(posts)));
      await tidy();
      const opened = {};
      for (const name of CONTENDERS.filter((own, i) => i < 2 || wants(own)))
        opened[name] = await (await import(`./contenders/${name}.js`)).open(database);
      const results = [];
      for (const [work, { title, before, run, after }] of Object.entries(worksOn(database, tidy))) {
        if (!wants(work)) continue;
        const among = (isIn) =>
          Object.fromEntries(
            Object.entries(opened)
              .filter(([name, db]) => db[work] && isIn(name))
              .map(([name, db]) => [name, { before, run: (given) => run(db, given), after }]),
          );
        const fast = await compare(
          among((name) => !SLOW.includes(name)),
          { rounds: rounds * 2, warmUps: 3 },
        );
        const slow = await compare(
          among((name) => name === 'raw' || SLOW.includes(name)),
          { rounds: 3 },
        );
        const ratios = (group) =>
          Object.entries(group).map(([name, figures]) => [name, { ...figures, ratio: figures.ms / group.raw.ms }]);
        results.push({ engine, work: title, times: Object.fromEntries([...ratios(fast), ...ratios(slow).slice(1)]) });
      }
      for (const db of Object.values(opened)) await db.close();
      return results;
    });
  }
}
