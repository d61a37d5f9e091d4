import {
  aliased,
  avg,
  type Collection,
  caseWhen,
  cast,
  coalesce,
  count,
  createCluster,
  deleteFrom,
  identityToken,
  insert,
  inspect,
  integer,
  lower,
  max,
  rank,
  select,
  selectinLoad,
  sql,
  sum,
  tuple,
  union,
  update,
  withLoaderCriteria,
} from 'shardwise';
import { postgres } from 'shardwise/postgres';
import { sqlite } from 'shardwise/sqlite';
import { Customer, Invoice, InvoiceTag, is, Sample, Special, Tag } from './model.js';

const cluster = createCluster({
  shards: { a: sqlite('a.db'), b: postgres(process.env.B_URL) },
  entities: [Customer, Invoice, Tag, InvoiceTag],
});
const session = cluster.session({ tenant: 7 });
const [C, I] = [Customer.c, Invoice.c] as const;

const customer = new Customer({ tenantId: 7, name: 'Ada', invoices: [new Invoice({ total: 9.9 })] });
is<number>()(customer.id);
is<string | null>()(customer.city);
is<Collection<Invoice>>()(customer.invoices);
is<Customer | null>()(customer.invoices.toArray()[0].customer);
is<Invoice | null>()(customer.latest);
is<string>()(new Invoice({ total: '1' }).total);
is<{ readonly from: string | undefined; readonly to: string } | undefined>()(inspect(customer).changes.name);

const special = new Special({ level: 1, huge: 2 });
is<[string, bigint, 'red' | 'green', Date, string | null, string[], Uint8Array | null, number]>()([
  special.id,
  special.huge,
  special.colour,
  special.at,
  special.day,
  special.data.tags,
  special.blob,
  special.level,
] as [
  typeof special.id,
  typeof special.huge,
  typeof special.colour,
  typeof special.at,
  typeof special.day,
  typeof special.data.tags,
  typeof special.blob,
  typeof special.level,
]);
is<Sample[]>()(await session.all(select(Sample).where(Sample.c.flag, Sample.c.at.lt(new Date()), Sample.c.huge.gt(1))));

is<Customer | null>()(await session.get(Customer, 5));
is<InvoiceTag | null>()(await session.get(InvoiceTag, { invoiceId: 1, tag: 'a' }));
is<Collection<Invoice>>()(await session.load(customer, 'invoices'));
is<(Customer | null)[]>()(await session.load([customer], 'mentor'));
is<string[]>()(await session.all(select(C.name)));
is<string | null>()(await session.first(select(C.name)));
is<{ customer: Customer; n: number; shard: string }>()(
  await session.one(
    select({ customer: Customer, n: count(), shard: identityToken() }).join(C.invoices).groupBy(Customer),
  ),
);
is<{ sum: string | null; mean: number | null; top: number | null; place: number }>()(
  await session.one(
    select({
      sum: sum(I.total),
      mean: avg(I.total),
      top: max(I.id),
      place: rank().over({ orderBy: [I.total.desc()] }),
    }),
  ),
);
is<{
  price: string;
  next: number;
  half: number | null;
  city: string;
  low: string | null;
  size: string;
  whole: number;
}>()(
  await session.one(
    select({
      price: I.id.times(I.total),
      next: I.id.plus(1),
      half: I.total.div(2),
      city: coalesce(C.city, '?'),
      low: lower(C.city),
      size: caseWhen([[I.total.gt(5), 'big']], 'small'),
      whole: cast(I.total, integer()),
    }),
  ),
);

is<{ name: string; invoice: Invoice | null; total: string | null; n: number }>()(
  await session.one(select({ name: C.name, invoice: Invoice, total: I.total, n: count(I.id) }).leftJoin(C.invoices)),
);
is<{ name: string | null; total: string | null }>()(
  await session.one(select({ name: C.name, total: I.total }).fullJoin(Invoice)),
);
const mentor = aliased(Customer);
is<{ own: Customer; mentor: Customer | null }>()(
  await session.one(select({ own: Customer, mentor }).leftJoin(C.mentor.ofType(mentor))),
);
const totals = select({ id: I.customerId, total: sum(I.total) })
  .groupBy(I.customerId)
  .subquery();
is<{ name: string; id: number | null }>()(
  await session.one(select({ name: C.name, id: totals.c.id }).leftJoin(totals, totals.c.id.eq(C.id))),
);
is<Invoice[]>()(await session.all(select(aliased(Invoice, select(Invoice).limit(1).cte()))));
is<number | null>()(await session.one(select(select(count()).from(Invoice).scalar())));
is<string[]>()(await session.all(union(select(C.name), select(Tag.c.name)).orderBy(C.name)));
is<number[]>()(await session.all(select(Customer).limit(3).fromSelf(I.id).join(Invoice)));
is<number[]>()(
  await session.all(
    select(sql<number>`1`).where(
      sql`true`,
      C.id.eq(sql`1`),
      C.id.in(select(I.customerId)),
      tuple(C.id, C.name).in([[1, 'a']]),
    ),
  ),
);
is<Customer[]>()((await session.page(select(Customer).options(selectinLoad(C.invoices, I.tags)), { size: 5 })).rows);
for await (const name of session.stream(select(C.name))) is<string>()(name);

is<Invoice[]>()(
  (
    await session.execute(
      update(Invoice)
        .set({ total: I.total.plus(1) })
        .where(I.total.gt(select(avg(I.total)).scalar()))
        .returning(Invoice),
      { synchronize: 'fetch' },
    )
  ).rows,
);
is<number[]>()(
  await session.all(
    insert(Invoice)
      .values([{ total: 1, customerId: 1 }])
      .onConflict({ target: [I.id], set: (incoming) => ({ total: incoming.total }) })
      .returning(I.id),
  ),
);
is<number>()((await session.execute(deleteFrom(Customer).where(C.invoices.any(I.total.lt('0'))))).rowCount);
is<string>()(await cluster.transaction(async () => 'done', { tenant: 7, retries: 1 }));

session.onOrmExecute((state, next) =>
  next({ statement: state.statement.options(withLoaderCriteria([Customer, Invoice], (x) => x.c.id.gt(0))) }),
);
