import {
  count,
  deleteFrom,
  entity,
  ForeignKeyViolationError,
  IdentityConflictError,
  InvalidStatementError,
  InvalidValueError,
  insert,
  inspect,
  integer,
  MultipleResultsError,
  NoResultError,
  NotLoadedError,
  NotNullViolationError,
  RoutingError,
  SessionStateError,
  StaleDataError,
  select,
  sql,
  text,
  timestamp,
  UniqueViolationError,
  update,
} from 'shardwise';
import { everywhere, onSqlite, refuses } from './support/clusters.js';
import { folders, keyed, openPeople, Person, sharded } from './support/models.js';

const P = Person.c;
const byName = select(Person).orderBy(P.name);
const names = select(P.name).orderBy(P.name);
const stateOf = (object) => inspect(object).state;

everywhere('one key on several shards is several objects, each loaded once', async (t, open) => {
  const { session, sent } = await openPeople(open);
  const all = await session.all(byName);
  t.deepEqual(
    all.map((person) => `${person.id}${inspect(person).identityToken}`),
    ['1a', '2a', '1b', '2b', '1c', '3a'],
  );
  t.true((await session.all(byName)).every((person, i) => person === all[i]));
  sent();
  t.is(await session.get(Person, 1, { shard: 'b' }), all[2]);
  t.deepEqual(sent(), []);
  await refuses(t, MultipleResultsError, () => session.get(Person, 1), /a and b and c/);
  t.is(await session.get(Person, 3), all[5]);
  t.is(await session.get(Person, 99), null);
});

onSqlite('get asks the other shards even when one object with the key is loaded', async (t, open) => {
  const { session, sent } = await openPeople(open);
  await session.get(Person, 2, { shard: 'a' });
  await refuses(t, MultipleResultsError, () => session.get(Person, 2));
  await session.get(Person, 3);
  sent();
  await session.get(Person, 3);
  t.deepEqual(sent(), []);
});

everywhere('a composite key that holds the shard key goes to one shard', async (t, open) => {
  class Setting extends entity(
    'settings',
    { tenant: integer().primaryKey(), name: text().primaryKey(), value: text() },
    sharded,
  ) {}
  const { session, save, sent, read } = await open([Setting]);
  await save(
    ...[1, 2, 3, 4].flatMap((tenant) =>
      ['a', 'A'].map((name) => new Setting({ tenant, name, value: `${tenant}${name}` })),
    ),
  );
  const found = await Promise.all(
    [
      [4, 'A'],
      [1, 'a'],
      [3, 'a'],
      [3, 'A'],
    ].map(([tenant, name]) => session.get(Setting, { tenant, name })),
  );
  t.deepEqual(
    found.map(({ value }) => value),
    ['4A', '1a', '3a', '3A'],
  );
  t.deepEqual(sent(), ['a select', 'c select']);
  session.delete(found[0], found[1]);
  [found[2].name, found[3].name] = ['b', 'a'];
  await session.commit();
  t.deepEqual(
    await read(select(Setting.c.value).where(Setting.c.tenant.ne(2)).orderBy(Setting.c.tenant, Setting.c.name)),
    ['1A', '3A', '3a', '4a'],
  );
  t.is(await session.get(Setting, { tenant: 3, name: 'b' }), found[2]);
});

everywhere('a flush writes only what changed, in batches', async (t, open) => {
  const { session, sent, events, read } = await openPeople(open);
  const all = await session.all(byName);
  sent();
  all[0].age = 26;
  all[1].age = 48;
  all[5].age = 99;
  all[5].age = 31;
  t.deepEqual(inspect(all[0]).changes, { age: { from: 25, to: 26 } });
  t.deepEqual(inspect(all[5]).changes, {});
  await session.flush();
  t.notRegex(events.find(({ kind }) => kind === 'update').sql, /name/);
  t.deepEqual(sent(), ['a update']);
  await session.commit();
  t.deepEqual(await read(select(P.age).orderBy(P.name)), [26, 48, 37, null, 52, 31]);
});

everywhere('objects pass through their states', async (t, open) => {
  const { cluster, session, read } = await open([Person]);
  const person = new Person({ tenant: 2, id: 1, name: 'new' });
  const seen = [stateOf(person)];
  for (const step of [
    () => session.add(person),
    () => session.commit(),
    () => session.expunge(person),
    () => session.delete(person),
    () => session.flush(),
    () => session.rollback(),
  ]) {
    await step();
    seen.push(stateOf(person));
  }
  t.deepEqual(seen, ['transient', 'pending', 'persistent', 'detached', 'persistent', 'deleted', 'persistent']);
  await refuses(t, SessionStateError, () => cluster.session().add(person), /another session/);
  await session.close();
  person.name = 'changed while detached';
  await cluster.transaction((other) => other.add(person));
  t.deepEqual(await read(names), ['changed while detached']);
  await refuses(t, SessionStateError, () => session.all(byName), /closed/);
});

everywhere('autoflush shows pending changes to a query, unless it is off', async (t, open) => {
  const { cluster, session } = await open([Person]);
  session.add(new Person({ tenant: 2, id: 1, name: 'new' }));
  t.is(await session.one(select(count()).from(Person)), 1);
  await session.rollback();
  const manual = cluster.session({ autoflush: false });
  manual.add(new Person({ tenant: 2, id: 1, name: 'new' }));
  t.is(await manual.one(select(count()).from(Person)), 0);
});

everywhere('rollback restores the values from before the transaction', async (t, open) => {
  const { session, read } = await openPeople(open);
  const all = await session.all(byName);
  const before = all.map((person) => ({ ...person }));
  const added = new Person({ tenant: 3, id: 9, name: 'gus' });
  all[0].name = 'flushed';
  session.delete(all[2]);
  session.add(added);
  await session.execute(update(Person).set({ age: 1 }));
  all[1].name = 'never flushed';
  await session.rollback();
  t.deepEqual(
    all.map((person) => ({ ...person })),
    before,
  );
  t.deepEqual([stateOf(all[2]), stateOf(added), added.age], ['persistent', 'transient', null]);
  t.is(await session.get(Person, 1, { shard: 'b' }), all[2]);
  session.add(added);
  await session.commit();
  t.deepEqual(await read(names), ['ann', 'bob', 'cy', 'di', 'ed', 'flo', 'gus']);
});

everywhere('objects first loaded after a bulk write are read again when it is rolled back', async (t, open) => {
  const { session } = await openPeople(open);
  await session.execute(update(Person).set({ age: 1 }));
  await session.execute(insert(Person).values({ tenant: 1, id: 9, name: 'zed' }));
  const all = await session.all(byName);
  await session.rollback();
  t.deepEqual(
    all.slice(0, 6).map(({ age }) => age),
    [25, 47, 37, null, 52, 31],
  );
  t.false(session.has(all[6]));
});

everywhere('after a commit, the next query refreshes the fields that were not changed', async (t, open) => {
  const { cluster, databases } = await openPeople(open);
  const session = cluster.session({ autoflush: false });
  const cy = await session.get(Person, 1, { shard: 'b' });
  await databases.b.raw("update people set age = 1, name = 'theirs' where id = 1");
  await session.all(byName);
  t.is(cy.age, 37);
  await session.commit();
  cy.name = 'mine';
  await session.get(Person, 1, { shard: 'b' });
  t.deepEqual([cy.name, cy.age], ['mine', 1]);
  await session.refresh(cy);
  t.is(cy.name, 'theirs');
  await databases.b.raw('delete from people');
  await refuses(t, StaleDataError, () => session.refresh(cy));
  t.false(session.has(cy));
});

everywhere('expire makes fields unreadable until they are loaded again', async (t, open) => {
  const { session } = await openPeople(open);
  const flo = await session.get(Person, 3);
  flo.age = 99;
  session.expire(flo, ['age']);
  t.throws(() => flo.age, { instanceOf: NotLoadedError, message: /Person\.age is expired.*session\.refresh/ });
  t.is(flo.name, 'flo');
  t.is((await session.get(Person, 3)).age, 31);
  session.expire(flo);
  t.deepEqual({ ...flo }, { id: 3 });
  flo.name = 'set while expired';
  await session.commit();
  await session.refresh(flo);
  t.like(flo, { name: 'set while expired', tenant: 4 });
});

everywhere('changing a shard key is refused before any write', async (t, open) => {
  const { session, sent } = await openPeople(open);
  const flo = await session.get(Person, 3);
  sent();
  flo.tenant = 1;
  await refuses(t, RoutingError, () => session.flush(), /Person\.tenant/);
  flo.tenant = 4;
  await refuses(t, RoutingError, () => session.execute(update(Person).set({ tenant: 1 })), /Person\.tenant/);
  session.add(new Person({ id: 9, name: 'lost' }));
  await refuses(t, RoutingError, () => session.flush(), /Person\.tenant/);
  t.deepEqual(sent(), []);
});

everywhere('a plain read takes no BEGIN, and a write begins only on its own shard', async (t, open) => {
  const { cluster, session, events } = await openPeople(open);
  const transactional = () =>
    events
      .splice(0)
      .filter(({ kind }) => kind === 'transaction')
      .map(({ shard, sql: text }) => `${shard} ${text}`);
  const all = await session.all(byName);
  await session.commit();
  t.deepEqual(transactional(), []);
  all[2].age = 1;
  await session.commit();
  t.deepEqual(transactional(), ['b BEGIN', 'b COMMIT']);
  await cluster.transaction((other) => other.all(byName, { shard: 'c' }), { isolation: 'repeatable read' });
  t.deepEqual(transactional(), ['c BEGIN', 'c COMMIT']);
});

everywhere('driver errors become portable, hold no values, and need a rollback', async (t, open) => {
  const { File, Folder, Note, entities, trees } = folders();
  class Login extends entity('logins', { ...keyed(), email: text().unique('shard') }, sharded) {}
  const { session, save, read } = await open([...entities, Login]);
  await save(...trees(true), ...[1, 2, 3].map((tenant) => new Login({ tenant, id: 1, email: 'secret' })));
  for (const [shard, tenant] of [
    ['a', 1],
    ['b', 2],
    ['c', 3],
  ]) {
    const failures = [
      [UniqueViolationError, insert(Login).values({ tenant, id: 2, email: 'secret' })],
      [ForeignKeyViolationError, deleteFrom(Folder).where(Folder.c.tenant.eq(tenant))],
      [
        NotNullViolationError,
        update(Note)
          .set({ body: sql`null` })
          .where(Note.c.id.eq(tenant * 100)),
      ],
    ];
    for (const [type, statement] of failures) {
      await session.execute(update(File).set({ hidden: true }));
      const error = await refuses(t, type, () => session.execute(statement));
      t.deepEqual([error.shard, error.cause instanceof Error, /secret/.test(error.message)], [shard, true, false]);
      for (const call of [() => session.commit(), () => session.all(select(Login))])
        await refuses(t, SessionStateError, call, /rollback\(\)/);
      await session.rollback();
    }
  }
  t.is((await read(select(File.c.id).where(File.c.hidden))).length, 4);
});

everywhere('after a failed flush the session needs a rollback, and is usable after it', async (t, open) => {
  const { session, read } = await openPeople(open);
  const [fine, twin] = [new Person({ tenant: 1, id: 9, name: 'fine' }), new Person({ tenant: 2, id: 1, name: 'twin' })];
  session.add(fine, twin);
  await refuses(t, UniqueViolationError, () => session.flush());
  await refuses(t, SessionStateError, () => session.flush(), /rollback/);
  await session.rollback();
  session.add(fine);
  await session.commit();
  t.deepEqual(await read(names.where(P.name.in(['fine', 'twin']))), ['fine']);
});

everywhere('an update of a row that is gone is a StaleDataError', async (t, open) => {
  const { session, databases } = await openPeople(open);
  const all = await session.all(byName);
  for (const [shard, person] of [
    ['a', all[0]],
    ['b', all[2]],
    ['c', all[4]],
  ]) {
    await databases[shard].raw('delete from people where id = 1');
    person.age = 1;
    await refuses(t, StaleDataError, () => session.flush());
    await session.rollback();
  }
});

everywhere('a key that the session holds is a conflict, unless its row is gone', async (t, open) => {
  const { session, databases } = await openPeople(open);
  const flo = await session.get(Person, 3);
  session.add(new Person({ tenant: 4, id: 3, name: 'twin' }));
  await refuses(t, IdentityConflictError, () => session.flush());
  await session.rollback();
  session.add(new Person({ tenant: 4, id: 3, name: 'twin' }));
  await refuses(t, IdentityConflictError, () => session.flush());
  await session.rollback();
  await databases.a.raw('delete from people where id = 3');
  session.add(new Person({ tenant: 4, id: 3, name: 'heir' }));
  await session.commit();
  session.add(new Person({ tenant: 4, id: 7, name: 'one' }), new Person({ tenant: 1, id: 7, name: 'two' }));
  await refuses(t, IdentityConflictError, () => session.flush());
  t.false(session.has(flo));
});

everywhere('a key or a unique value can be given up and taken in one flush', async (t, open) => {
  class Seat extends entity('seats', { ...keyed(), holder: text().nullable().unique('shard') }, sharded) {}
  const { session, save, read } = await open([Seat]);
  await save(
    ...[1, 2, 3].flatMap((tenant) => ['w', 'x', 'y', 'z'].map((holder, id) => new Seat({ tenant, id, holder }))),
  );
  for (const tenant of [1, 2, 3]) {
    const [w, x, y, z] = await session.all(select(Seat).where(Seat.c.tenant.eq(tenant)).orderBy(Seat.c.id));
    session.delete(w, x);
    session.add(new Seat({ tenant, id: 0, holder: 'again' }), new Seat({ tenant, id: 9, holder: 'x' }));
    [y.holder, z.holder] = ['z', 'y'];
  }
  await session.commit();
  t.deepEqual(
    await read(select(Seat.c.holder).orderBy(Seat.c.tenant, Seat.c.id)),
    Array(3).fill(['again', 'z', 'y', 'x']).flat(),
  );
});

everywhere('Promise.all over one session is safe, and gets in one tick share a query', async (t, open) => {
  const { session, sent } = await openPeople(open);
  const [flo, none, same] = await Promise.all([3, 8, 3].map((id) => session.get(Person, id)));
  t.deepEqual([flo.name, none, same === flo], ['flo', null, true]);
  t.deepEqual(sent(), ['a select', 'b select', 'c select']);
  session.add(new Person({ tenant: 2, id: 8, name: 'new' }));
  const older = update(Person).set({ age: P.age.plus(1) });
  const [all] = await Promise.all([
    session.all(byName),
    session.execute(older),
    session.flush(),
    session.execute(older),
    session.all(byName),
    session.commit(),
  ]);
  t.deepEqual(
    all.map(({ age }) => age),
    [27, 49, 39, null, 54, 33, null],
  );
});

onSqlite('a change made while a flush runs is not lost', async (t, open) => {
  const { cluster, session, read } = await openPeople(open);
  const flo = await session.get(Person, 3);
  flo.name = 'first';
  const interfere = ({ kind }) =>
    kind === 'update' && cluster.off('statement', interfere) && Object.assign(flo, { name: 'second' });
  cluster.on('statement', interfere);
  await session.flush();
  await session.commit();
  t.deepEqual(await read(names.where(P.id.eq(3))), ['second']);
});

onSqlite('first, one and oneOrNull count rows', async (t, open) => {
  const { session } = await openPeople(open);
  t.is(await session.first(names), 'ann');
  t.is(await session.first(names.offset(6)), null);
  t.is(await session.oneOrNull(names.where(P.age.gt(99))), null);
  await refuses(t, NoResultError, () => session.one(names.where(P.age.gt(99))));
  await refuses(t, MultipleResultsError, () => session.oneOrNull(names));
});

everywhere('merge copies an outside object onto the one that the session has, or makes it', async (t, open) => {
  const { File, Folder, entities, trees } = folders({ files: { cascade: ['all', 'delete-orphan'] } });
  const { cluster, session, save, read } = await open([...entities, Person]);
  await save(
    ...trees(),
    new Person({ tenant: 2, id: 1, name: 'cy', age: 37, pay: '5' }),
    new Person({ tenant: 1, id: 1, name: 'ann' }),
  );
  const outside = new Person({ tenant: 2, id: 1, name: 'merged' });
  const merged = await session.merge(outside);
  t.deepEqual(
    [merged === outside, stateOf(outside), { ...merged }],
    [false, 'transient', { id: 1, tenant: 2, name: 'merged', age: 37, pay: '5.00' }],
  );
  t.is(stateOf(await session.merge(new Person({ tenant: 3, id: 1, name: 'fresh' }))), 'pending');

  const folder = await cluster.transaction(async (other) => {
    const loaded = await other.get(Folder, 3);
    await other.load(loaded, 'files');
    return loaded;
  });
  folder.files.remove(folder.files.at(1));
  folder.files.add(new File({ id: 32 }));
  folder.files.at(0).hidden = true;
  await session.merge(folder);
  await session.commit();
  t.deepEqual(
    await read(select({ id: File.c.id, hidden: File.c.hidden }).where(File.c.folderId.eq(3)).orderBy(File.c.id)),
    [
      { id: 30, hidden: true },
      { id: 32, hidden: false },
    ],
  );
  t.deepEqual(await read(names), ['ann', 'fresh', 'merged']);
});

onSqlite('listeners hear of flush, commit, rollback and load, and may use the session', async (t, open) => {
  const { session, read } = await openPeople(open);
  const heard = [];
  for (const name of ['beforeFlush', 'afterFlush', 'beforeCommit', 'afterCommit', 'afterRollback'])
    session.on(name, () => heard.push(name));
  session.on('load', (person) => heard.push(`load ${inspect(person).identityToken}`));
  const stop = session.on('beforeFlush', async () => {
    stop();
    session.add(new Person({ tenant: 2, id: 9, name: `audit ${await session.one(select(count()).from(Person))}` }));
  });
  (await session.get(Person, 3)).age = 1;
  await session.commit();
  await session.rollback();
  t.deepEqual(heard, ['load a', 'beforeCommit', 'beforeFlush', 'afterFlush', 'afterCommit', 'afterRollback']);
  t.deepEqual(await read(names.where(P.id.eq(9))), ['audit 6']);
});

onSqlite('an object is not changed through a value that onUpdate gave it', async (t, open) => {
  const clock = new Date(1000);
  class Page extends entity('pages', {
    id: integer().primaryKey(),
    views: integer(),
    at: timestamp().onUpdate(() => clock),
  }) {}
  const { session, sent } = await open([Page]);
  const page = new Page({ id: 1, views: 0, at: new Date(1000) });
  session.add(page);
  await session.flush();
  page.views++;
  await session.flush();
  sent();
  clock.setTime(2000);
  await session.flush();
  t.deepEqual(sent(), []);
});

onSqlite('a slip in the arguments of a call is named, with its remedy', async (t, open) => {
  const { cluster, session } = await openPeople(open);
  const found = session.first(byName);
  for (const [slip, message] of [
    [() => session.delete(found), /got a promise. Await it/],
    [async () => session.add([await found]), /got an array. Pass its objects one by one/],
    [() => session.delete(null), /got null. Check first whether the query found a row/],
    [() => session.add({ name: 'x' }), /got an object. Make one with new/],
    [() => session.page(byName, { size: '5' }), /size of page\(\) takes a number, but got a string/],
    [() => cluster.transaction({ tenant: 1 }, () => {}), /the function first/],
    [() => session.get(Person, undefined), /get\(\) needs a value for Person.id, but got undefined/],
    [() => session.get(Person, { id: null }), /get\(\) needs a value for Person.id, but got null/],
    [() => byName.where(P.name === 'x'), /takes a condition, but got a boolean. Build one from a column/],
    [() => byName.where({ name: 'x' }), /takes a condition, but got an object. Build one from a column/],
    [() => byName.where(undefined), /takes a condition, but got undefined. Leave it out/],
  ])
    await refuses(t, InvalidValueError, slip, message);
  await refuses(t, InvalidStatementError, () => session.all(Person), /got an entity. Pass select\(Person\)/);
});
