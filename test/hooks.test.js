import {
  count,
  InvalidStatementError,
  insert,
  inspect,
  mergeResults,
  RoutingError,
  select,
  selectinLoad,
  TenantViolationError,
  update,
  withLoaderCriteria,
} from 'shardwise';
import { everywhere, ids, onSqlite, refuses } from './support/clusters.js';
import { openFolders, openPeople, Person } from './support/models.js';

const P = Person.c;

onSqlite("the cluster's hooks run first, each once for a statement, and not for a flush", async (t, open) => {
  const calls = [];
  const logging = (name) => (state, next) => {
    calls.push(`${name} ${state.kind}`);
    return next();
  };
  const { session } = await openPeople(open, { hooks: [logging('cluster')] });
  session.onOrmExecute(logging('first'));
  const remove = session.onOrmExecute(logging('second'));
  session.add(new Person({ tenant: 1, id: 9, name: 'new' }));
  await session.all(select(Person));
  remove();
  await session.execute(insert(Person).values({ tenant: 1, id: 10, name: 'newer' }));
  t.deepEqual(calls, ['cluster select', 'first select', 'second select', 'cluster insert', 'first insert']);
});

everywhere('next runs only the hooks that remain, as often as it is called, after one autoflush', async (t, open) => {
  const { session, sent } = await openPeople(open);
  const seen = [];
  let flushes = 0;
  session.on('afterFlush', () => flushes++);
  session.onOrmExecute(async (_state, next) => {
    session.add(new Person({ tenant: 3, id: 8, name: 'later' }));
    return mergeResults(await Promise.all(['c', 'b'].map((shard) => next({ shard }))));
  });
  session.onOrmExecute(async (state, next) => {
    const result = await next({ statement: state.statement.where(P.age.isNotNull()) });
    seen.push(
      ...result.rows.map(({ value, identityToken }) => `${value.name}@${identityToken} ${value instanceof Person}`),
    );
    return result;
  });
  session.add(new Person({ tenant: 2, id: 9, name: 'new', age: 1 }));
  t.deepEqual(
    (await session.all(select(Person).orderBy(P.name))).map(({ name }) => name),
    ['ed', 'cy', 'new'],
  );
  t.deepEqual(
    [seen.sort(), flushes, sent()],
    [['cy@b false', 'ed@c false', 'new@b false'], 1, ['b insert', 'b select', 'c select']],
  );
});

onSqlite('hooks see what a load is for', async (t, open) => {
  const { session, Folder } = await openFolders(open);
  const seen = [];
  session.onOrmExecute((state, next) => {
    seen.push([
      state.isRelationshipLoad,
      state.isColumnLoad,
      state.loadedFrom?.id,
      state.options.shard,
      state.session === session,
    ]);
    return next();
  });
  await session.refresh(await session.one(select(Folder).where(Folder.c.id.eq(2))));
  await session.one(select(Folder).where(Folder.c.id.eq(3)).options(selectinLoad(Folder.c.files)));
  t.deepEqual(seen, [
    [false, false, undefined, undefined, true],
    [false, true, 2, 'b', true],
    [false, false, undefined, undefined, true],
    [true, false, 3, 'c', true],
  ]);
});

onSqlite('a hook may use its own session', async (t, open) => {
  const { session } = await openPeople(open);
  session.onOrmExecute(async (state, next) => {
    if (state.kind !== 'update') return next();
    const [total] = await Promise.all([session.one(select(count()).from(Person)), session.get(Person, 3)]);
    return next({ statement: state.statement.set({ age: total }) });
  });
  await session.execute(update(Person).set({ name: 'x' }));
  t.is((await session.get(Person, 3)).age, 6);
});

function caching(keyOf = (state) => state.cacheKey) {
  const cache = new Map();
  return async (state, next) => {
    if (!cache.has(keyOf(state))) cache.set(keyOf(state), await (await next()).freeze());
    return cache.get(keyOf(state));
  };
}

everywhere('a frozen result gives each session objects of its own', async (t, open) => {
  const { cluster, sent } = await openPeople(open, { hooks: [caching()] });
  const older = (age) => select(Person).where(P.age.gt(age)).orderBy(P.name);
  const first = await cluster.session().all(older(40));
  first[0].name = 'changed';
  sent();
  const second = await cluster.session().all(older(40));
  t.deepEqual([second.map((person) => person.name + inspect(person).identityToken), sent()], [['boba', 'edc'], []]);
  const others = [
    [older(50), {}, {}],
    [older(40), {}, { shard: 'a' }],
    [older(40), { tenant: 3 }, {}],
    [older(40).options(withLoaderCriteria(Person, P.id.eq(2))), {}, {}],
  ];
  for (const [statement, sessionOptions, options] of others)
    t.is((await cluster.session(sessionOptions).all(statement, options)).length, 1);
  const streamed = [];
  for await (const person of cluster.session().stream(older(30))) streamed.push(person.name);
  t.deepEqual(streamed, ['bob', 'cy', 'ed', 'flo']);
});

onSqlite('the cache key covers criteria that only later loads use', async (t, open) => {
  const { cluster, Folder, File } = await openFolders(open);
  const hook = caching();
  for (const hidden of [true, false]) {
    const session = cluster.session();
    session.onOrmExecute(hook);
    const folder = await session.one(
      select(Folder)
        .where(Folder.c.id.eq(2))
        .options(withLoaderCriteria(File, File.c.hidden.eq(hidden))),
    );
    t.deepEqual(ids(await session.load(folder, 'files')), [hidden ? 21 : 20]);
  }
});

onSqlite("a result cannot pass to another tenant's session", async (t, open) => {
  const { cluster } = await openPeople(open, { hooks: [caching(() => 'careless')] });
  await cluster.session({ tenant: 1 }).all(select(Person));
  for (const options of [{ tenant: 4 }, {}])
    await refuses(t, TenantViolationError, () => cluster.session(options).all(select(Person)));
});

onSqlite('a hook that misbehaves gets a typed error', async (t, open) => {
  const { cluster } = await openPeople(open);
  const hooks = [
    [InvalidStatementError, async (_state, next) => void (await next())],
    [RoutingError, (_state, next) => next({ shard: 'z' })],
    [
      InvalidStatementError,
      async (_state, next) => mergeResults([await next(), await next({ statement: select(P.id) })]),
    ],
  ];
  for (const [type, hook] of hooks) {
    const session = cluster.session();
    session.onOrmExecute(hook);
    await refuses(t, type, () => session.all(select(Person)));
  }
});
