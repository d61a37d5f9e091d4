// Statements on which an engine, left to itself, answers wrongly or fails.
import { aliased, entity, except, exists, integer, literal, max, select, tuple, unionAll } from 'shardwise';
import { testOn } from './support/clusters.js';

const single = { sqlite: [['sqlite']], postgres: [['postgres']], mariadb: [['mysql']] };
class Pair extends entity('pairs', { id: integer().primaryKey(), n: integer().nullable() }) {}
const { id, n } = Pair.c;

async function openPairs(open) {
  const opened = await open([Pair]);
  await opened.save(...[1, 2, 3].map((key) => new Pair({ id: key, n: key * 2 })));
  return opened.session;
}

testOn(single, 'groups over a set operation sort downward', async (t, open) => {
  const session = await openPairs(open);
  const rest = except(select({ v: id }), select({ v: n }).where(n.gt(5))).subquery();
  t.deepEqual(await session.all(select(rest.c.v).groupBy(rest.c.v).orderBy(rest.c.v.desc())), [3, 2, 1]);
});

testOn(single, 'a full join in a sorted union gives each unmatched row once', async (t, open) => {
  const session = await openPairs(open);
  const [near, far] = [select({ id }).distinct().cte(), aliased(Pair)];
  const joined = select({ v: far.c.n }).from(Pair).join(near, near.c.id.eq(id)).fullJoin(far, far.c.id.eq(n));
  const both = unionAll(select({ v: n }).where(n.isNull()), joined, select({ v: id })).subquery();
  t.deepEqual(await session.all(select(both.c.v).orderBy(both.c.v.desc())), [6, 4, 3, 2, 2, 1, null, null]);
});

testOn(single, 'a subquery that is written twice keeps those inside it correlated', async (t, open) => {
  const session = await openPairs(open);
  const [middle, inner] = [aliased(Pair), aliased(Pair)];
  const hasDouble = exists(select(inner.c.id).where(inner.c.id.eq(middle.c.n)));
  const found = select(max(middle.c.id)).where(hasDouble).scalar();
  const listed = tuple(found, id).in([
    [1, 2],
    [1, 3],
    [null, 1],
  ]);
  t.deepEqual(await session.all(select(id).distinct().where(listed).orderBy(id)), [2, 3]);
});

testOn(single, "a correlated subquery can be another one's output", async (t, open) => {
  const session = await openPairs(open);
  const [middle, inner] = [aliased(Pair), aliased(Pair)];
  const greatest = select(max(inner.c.n)).where(inner.c.id.eq(middle.c.id)).scalar();
  const members = select(greatest).from(middle).where(middle.c.id.eq(id), middle.c.id.eq(2)).groupBy(middle.c.id);
  t.deepEqual(await session.all(select(id).where(n.in(members))), [2]);
});

testOn(single, 'NOT IN on a tuple keeps the rows that an outer join fills with NULL', async (t, open) => {
  const session = await openPairs(open);
  const far = aliased(Pair);
  const unlisted = tuple(far.c.n, id).notIn([
    [4, 1],
    [5, 5],
  ]);
  t.deepEqual(await session.all(select(id).leftJoin(far, far.c.id.eq(n)).where(unlisted).orderBy(id)), [2, 3]);
});

testOn(single, 'DISTINCT keeps every row when it is sorted by an expression', async (t, open) => {
  const session = await openPairs(open);
  const rest = n.mod(id.plus(2));
  t.deepEqual(await session.all(select(rest).distinct().orderBy(rest)), [0, 1, 2]);
});

testOn(single, 'NOT IN a correlated aggregate over no rows is unknown', async (t, open) => {
  const session = await openPairs(open);
  const later = aliased(Pair);
  const nine = select(max(literal(9)))
    .from(later)
    .where(later.c.id.gt(id));
  t.deepEqual(await session.all(select(id).where(n.notIn(nine)).orderBy(id)), [1, 2]);
});
