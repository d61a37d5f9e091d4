// Four SQLite shards, several tenants, and what each statement sends. Run it with: npm start
import {
  belongsTo,
  count,
  createCluster,
  decimal,
  entity,
  hasMany,
  inspect,
  integer,
  select,
  sum,
  text,
  update,
} from 'shardwise';
import { sqlite } from 'shardwise/sqlite';

class Customer extends entity(
  'customers',
  {
    id: integer().primaryKey().generated(),
    tenantId: integer(),
    name: text(),
    invoices: () => hasMany(Invoice, { inverse: 'customer', cascade: ['all', 'delete-orphan'] }),
  },
  { shardKey: 'tenantId' },
) {}

class Invoice extends entity(
  'invoices',
  {
    id: integer().primaryKey().generated(),
    customerId: integer().references(() => Customer.c.id),
    total: decimal(10, 2),
    customer: () => belongsTo(Customer, { inverse: 'invoices' }),
  },
  { shardWith: 'customerId' },
) {}

const cluster = createCluster({
  shards: {
    a: sqlite(':memory:'),
    b: sqlite(':memory:'),
    // These two behave as engines without RETURNING do.
    c: sqlite(':memory:', { returning: false }),
    d: sqlite(':memory:', { returning: false }),
  },
  entities: [Customer, Invoice],
});
await cluster.createSchema();

const FIRST_TENANT = 21;
const names = ['Ada', 'Bo', 'Cleo', 'Dev', 'Eli', 'Fay', 'Gus', 'Hana', 'Ivo', 'Jun'];
await cluster.transaction((session) => {
  for (const [i, name] of names.entries()) {
    const invoices = [9.9 * (i + 1), 120 - 7.5 * i].map((total) => new Invoice({ total }));
    session.add(new Customer({ tenantId: FIRST_TENANT + i, name, invoices }));
  }
});
console.log(
  'Tenants:',
  (
    await Promise.all(names.map(async (_, i) => `${FIRST_TENANT + i} on ${await cluster.locate(FIRST_TENANT + i)}`))
  ).join(', '),
);

const sent = [];
cluster.on('statement', (event) => ['select', 'update'].includes(event.kind) && sent.push(event));
const asked = () => [...new Set(sent.splice(0).map(({ shard }) => shard))].sort().join(', ');
const session = cluster.session();

const customer = await session.one(select(Customer).where(Customer.c.tenantId.eq(FIRST_TENANT + 2)));
console.log(`\nA routed read asked shard ${asked()}: ${customer.name}`);

const page = await session.all(select(Invoice).orderBy(Invoice.c.total.desc(), Invoice.c.id).limit(4).offset(4));
console.log(`\nThe second page by total, merged from ${asked()}:`);
for (const invoice of page) console.log(`  ${invoice.total.padStart(7)} on ${inspect(invoice).identityToken}`);
const { n, total } = await session.one(select({ n: count(), total: sum(Invoice.c.total) }));
console.log(`${n} invoices total ${total}, merged from ${asked()}`);

const discount = update(Invoice)
  .set({ total: Invoice.c.total.minus(10) })
  .where(Invoice.c.total.gt(50));
const result = await session.execute(discount, { synchronize: 'fetch' });
console.log(`\nA bulk update matched ${result.rowCount} rows:`);
for (const { shard, rowCount, sync } of result.shards) {
  console.log(`  shard ${shard}: ${rowCount} rows, with ${sync === 'returning' ? 'RETURNING' : 'a pre-SELECT'}`);
  for (const event of sent) if (event.shard === shard) console.log(`    ${event.sql}`);
}
console.log(`The loaded page now reads ${page.map((invoice) => invoice.total).join(', ')}`);

await session.commit();
await cluster.close();
