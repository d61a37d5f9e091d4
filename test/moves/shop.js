// Customers with orders that live beside them, and a replicated table that both refer to.
import { belongsTo, directoryChooser, entity, hashChooser, hasMany, insert, integer, text } from 'shardwise';

export class Plan extends entity('plans', { id: integer().primaryKey(), name: text() }, { replicated: true }) {}

export class Customer extends entity(
  'customers',
  {
    id: integer().primaryKey().generated(),
    tenant: integer(),
    name: text().default(''),
    planId: integer()
      .default(1)
      .references(() => Plan.c.id),
    orders: () => hasMany(Order, { inverse: 'customer', cascade: ['all'], orderBy: Order.c.id }),
  },
  { shardKey: 'tenant' },
) {}

export class Order extends entity(
  'orders',
  {
    id: integer().primaryKey().generated(),
    customerId: integer()
      .nullable()
      .references(() => Customer.c.id),
    note: text({ length: 60 }).default(''),
    amount: integer().default(1),
    customer: () => belongsTo(Customer, { inverse: 'orders' }),
  },
  { shardWith: 'customerId' },
) {}

export const ENTITIES = [Plan, Customer, Order];
export const CHOOSERS = { hashChooser, directoryChooser };
export const range = (length) => Array.from({ length }, (_, i) => i + 1);

/** Tenant n has the customer n, with the orders n01, n02 and so on. */
export async function stock(cluster, tenants, ordersEach = 3) {
  await cluster.transaction(async (session) => {
    await session.execute(insert(Plan).values({ id: 1, name: 'basic' }));
    await session.execute(insert(Customer).values(range(tenants).map((id) => ({ id, tenant: id }))));
    const orders = range(tenants).flatMap((customerId) =>
      range(ordersEach).map((n) => ({ id: customerId * 100 + n, customerId })),
    );
    await session.execute(insert(Order).values(orders));
  });
}
