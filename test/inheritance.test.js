import {
  aliased,
  belongsTo,
  count,
  deleteFrom,
  entity,
  hasMany,
  InvalidStatementError,
  InvalidValueError,
  insert,
  integer,
  joinedLoad,
  select,
  selectinLoad,
  subentity,
  text,
  toSql,
  union,
  update,
  withLoaderCriteria,
} from 'shardwise';
import { everywhere, ids, refuses } from './support/clusters.js';
import { keyed, sharded } from './support/models.js';

function staff(style) {
  const joined = (table, link = 'id') =>
    style === 'joined'
      ? [
          {
            [link]: integer()
              .primaryKey()
              .references(() => Employee.c.id),
          },
          { table },
        ]
      : [{}, {}];
  const [[managerKey, managerTable], [engineerKey, engineerTable]] = [
    joined('managers'),
    joined('engineers', 'employeeId'),
  ];
  class Firm extends entity(
    'firms',
    {
      ...keyed(),
      staff: () => hasMany(Employee, { orderBy: Employee.c.id, cascade: ['all'] }),
      managers: () => hasMany(Manager, { orderBy: Manager.c.id }),
    },
    sharded,
  ) {}
  class Employee extends entity(
    'employees',
    {
      id: integer().primaryKey(),
      firmId: integer().references(() => Firm.c.id),
      type: text(),
      name: text(),
    },
    { shardWith: 'firmId', discriminator: 'type', identity: 'employee' },
  ) {}
  class Manager extends subentity(
    Employee,
    { ...managerKey, budget: integer(), team: () => hasMany(Engineer, { inverse: 'boss' }) },
    { identity: 'manager', ...managerTable },
  ) {}
  class Director extends subentity(Manager, { perk: text().default('car') }, { identity: 'director' }) {}
  class Engineer extends subentity(
    Employee,
    {
      ...engineerKey,
      language: text(),
      bossId: integer()
        .nullable()
        .references(() => Manager.c.id),
      boss: () => belongsTo(Manager, { foreignKey: 'bossId' }),
    },
    {
      identity: 'engineer',
      ...engineerTable,
      ...(style === 'joined' ? { inheritCondition: () => Engineer.c.employeeId.eq(Employee.c.id) } : {}),
    },
  ) {}
  const firm = (n) => {
    const boss = new Manager({ id: n * 10 + 1, name: 'max', budget: n });
    const others = [
      new Engineer({ id: n * 10 + 2, name: 'eve', language: 'ts', boss }),
      new Director({ id: n * 10 + 3, name: 'dot', budget: 9 }),
    ];
    return new Firm({ tenant: n, id: n, staff: [new Employee({ id: n * 10, name: 'emp' }), boss, ...others] });
  };
  return { Firm, Employee, Manager, Director, Engineer, firms: [1, 2, 3].map(firm) };
}

for (const style of ['single', 'joined']) {
  const test = (title, body) =>
    everywhere(`${style}-table: ${title}`, async (t, open) => {
      const { firms, ...model } = staff(style);
      const db = await open(Object.values(model));
      await db.save(...firms);
      await body(t, { ...db, ...model });
    });

  test('a query for the base gives each row its own class, whole', async (t, {
    session,
    sent,
    Employee,
    Manager,
    Engineer,
  }) => {
    const all = await session.all(select(Employee).orderBy(Employee.c.id));
    t.deepEqual(
      all.slice(4, 8).map((one) => [one.constructor.name, one.budget, one.language, one.perk]),
      [
        ['Employee', undefined, undefined, undefined],
        ['Manager', 2, undefined, undefined],
        ['Engineer', undefined, 'ts', undefined],
        ['Director', 9, undefined, 'car'],
      ],
    );
    t.is(sent().length, 3);
    t.deepEqual(
      ids(await session.all(select(Manager).where(Employee.c.name.ne('')).orderBy(Manager.c.id))),
      [11, 13, 21, 23, 31, 33],
    );
    t.deepEqual(
      [(await session.get(Manager, 21)) === all[5], await session.get(Engineer, 21), session.has(all[5])],
      [true, null, true],
    );
    await refuses(t, InvalidValueError, () => Object.assign(all[0], { type: 'manager' }), /Employee\.type/);
  });

  test('a flush writes each of its tables', async (t, { session, read, Firm, Employee, Manager, Engineer }) => {
    for (const manager of await session.all(select(Manager)))
      Object.assign(manager, { name: 'new', budget: manager.budget + 1 });
    session.delete(await session.get(Manager, 21), await session.get(Firm, 3));
    await session.commit();
    t.deepEqual(
      await read(select({ name: Manager.c.name, budget: Manager.c.budget }).orderBy(Manager.c.id)),
      [2, 10, 10].map((budget) => ({ name: 'new', budget })),
    );
    t.deepEqual(
      [await read(select(Engineer.c.bossId).orderBy(Engineer.c.id)), await read(select(count()).from(Employee))],
      [[11, null], [7]],
    );
  });

  test('relationships lead to and from subclasses', async (t, { cluster, Firm, Employee, Manager, Engineer }) => {
    for (const load of [selectinLoad, joinedLoad]) {
      const firms = await cluster
        .session()
        .all(select(Firm).orderBy(Firm.c.id).limit(2).options(load(Firm.c.managers, Manager.c.team)));
      t.deepEqual(
        firms.map(({ managers }) => managers.toArray().map(({ id, team }) => [id, ids(team)])),
        [
          [
            [11, [12]],
            [13, []],
          ],
          [
            [21, [22]],
            [23, []],
          ],
        ],
      );
      const mixed = await cluster
        .session()
        .all(select(Employee).where(Employee.c.firmId.eq(3)).orderBy(Employee.c.id).options(load(Engineer.c.boss)));
      t.is(mixed[2].boss, mixed[1]);
    }
    const session = cluster.session();
    await refuses(
      t,
      InvalidStatementError,
      () => session.all(select(Engineer).join(Engineer.c.boss)),
      /aliased\(Manager\)/,
    );
    const boss = aliased(Manager);
    t.deepEqual(
      await session.all(select(Engineer.c.id).join(Engineer.c.boss.ofType(boss)).where(boss.c.budget.gt(2))),
      [32],
    );
  });

  test('subclasses survive a subquery, a union and criteria', async (t, { session, shards, Employee, Manager }) => {
    const named = (name) => select(Employee).where(Employee.c.name.eq(name));
    const top = aliased(Employee, named('max').orderBy(Employee.c.id).limit(2).subquery());
    t.deepEqual(
      (await session.all(select(top).orderBy(top.c.id))).map(({ budget }) => budget),
      [1, 2],
    );
    t.deepEqual(
      (await session.all(union(named('eve'), named('dot')).orderBy(Employee.c.id).limit(2))).map(
        ({ language, perk }) => language ?? perk,
      ),
      ['ts', 'car'],
    );
    const rich = withLoaderCriteria(Manager, (manager) => manager.c.budget.gt(5));
    t.is(await session.one(select(count()).from(Employee).options(rich)), 9);
    t.is(
      await session.one(
        select(count())
          .from(Manager)
          .options(withLoaderCriteria(Employee, Employee.c.name.eq('dot'))),
      ),
      3,
    );
    t.notRegex(toSql(select(aliased(Manager)), shards.a).sql, /\(SELECT/);
  });

  for (const synchronize of ['auto', 'evaluate', 'fetch']) {
    test(`bulk writes keep to the subclass, with ${synchronize}`, async (t, {
      session,
      Employee,
      Manager,
      Engineer,
    }) => {
      const all = await session.all(select(Employee).orderBy(Employee.c.id));
      const raise = update(Manager)
        .set({ name: Manager.c.name.concat('!'), budget: Manager.c.budget.times(2) })
        .where(Manager.c.budget.gt(1));
      t.deepEqual(
        (await session.execute(raise.returning(Manager.c.budget), { synchronize })).rows.toSorted(),
        [18, 18, 18, 4, 6],
      );
      t.deepEqual(
        all.slice(0, 6).map(({ name, budget }) => `${name}${budget ?? ''}`),
        ['emp', 'max1', 'eve', 'dot!18', 'emp', 'max!4'],
      );
      t.is((await session.execute(deleteFrom(Engineer).where(Engineer.c.name.ne('')), { synchronize })).rowCount, 3);
      await session.execute(insert(Engineer).values({ id: 22, firmId: 2, name: 'ida', language: 'c' }));
      t.deepEqual(
        [all.filter((one) => session.has(one)).length, await session.all(select(Engineer.c.language))],
        [9, ['c']],
      );
    });
  }
}
