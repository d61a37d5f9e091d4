// A schema with every placement, and awkward rows for it.
import {
  bigint,
  boolean,
  bytes,
  date,
  decimal,
  deleteFrom,
  entity,
  insert,
  integer,
  json,
  real,
  text,
  timestamp,
  uuid,
} from 'shardwise';

export class Kind extends entity(
  'kinds',
  { id: integer().primaryKey(), label: text().nullable(), weight: integer().nullable() },
  { replicated: true },
) {}

export class Region extends entity('regions', {
  id: integer().primaryKey(),
  name: text(),
  rank: integer().nullable(),
}) {}

export class Account extends entity(
  'accounts',
  {
    id: integer().primaryKey(),
    tenant: integer(),
    regionId: integer()
      .nullable()
      .references(() => Region.c.id, { crossShard: true }),
    name: text().nullable(),
    active: boolean().nullable(),
    since: date().nullable(),
    code: uuid().nullable(),
    wealth: decimal(30, 4).nullable(),
    profile: json().nullable(),
  },
  { shardKey: 'tenant' },
) {}

export class Order extends entity(
  'orders',
  {
    id: integer().primaryKey(),
    tenant: integer(),
    accountId: integer()
      .nullable()
      .references(() => Account.c.id, { onDelete: 'set null' }),
    kindId: integer()
      .nullable()
      .references(() => Kind.c.id),
    note: text({ length: 40 }).nullable(),
    total: decimal(10, 2).nullable(),
    placedAt: timestamp().nullable(),
    serial: bigint().nullable(),
    ratio: real().nullable(),
  },
  { shardKey: 'tenant' },
) {}

export class Item extends entity(
  'items',
  {
    id: integer().primaryKey(),
    orderId: integer().references(() => Order.c.id, { onDelete: 'cascade' }),
    kindId: integer()
      .nullable()
      .references(() => Kind.c.id),
    quantity: integer().nullable(),
    price: decimal(6, 3),
    tag: bytes().nullable(),
  },
  { shardWith: 'orderId' },
) {}

export const ENTITIES = [Kind, Region, Account, Order, Item];

/** Values by the generator's name for their type. Reals are sums of powers of two, so that no order of adding rounds. */
export const VALUES = {
  int: [-7, -1, 0, 1, 2, 3, 4, 5, 7, 12],
  big: [-(2n ** 53n) - 1n, -1n, 0n, 3n, 2n ** 53n, 2n ** 53n + 1n],
  dec: ['-10.50', '-0.01', '0.00', '0.10', '0.20', '1.00', '2.50', '3.00', '9.99', '10.00', '100.05'],
  real: [-2.5, 0, 0.25, 1, 3, 1024.125],
  text: [
    '',
    ' ',
    'a',
    'a ',
    'a\t',
    'A',
    'ab',
    'B',
    'b',
    'é',
    'É',
    'z',
    'ß',
    'Σς',
    '\u{fffd}',
    '😀',
    '😁',
    '50%',
    'a_b',
    "it's",
    'x\\y',
    '12',
    '-3.5',
    '!',
  ],
  bool: [true, false],
  time: [
    '0001-01-01T00:00:00.000Z',
    '1969-12-31T23:59:59.999Z',
    '2024-02-29T12:00:00.001Z',
    '2024-02-29T23:30:00.000Z',
    '9999-12-31T23:59:59.999Z',
  ].map((text) => new Date(text)),
  date: ['0001-01-01', '1999-12-31', '2024-02-29', '2024-03-01'],
  uuid: [
    '00000000-0000-4000-8000-ffffffffffff',
    'ffffffff-0000-1000-8000-000000000000',
    '0a000000-0000-7000-8000-00000000000a',
  ],
  bytes: [[], [0], [0, 0], [1, 255], [128]].map((list) => new Uint8Array(list)),
};

const WEALTH = [
  '-99999999999999999999.9999',
  '-2.5000',
  '0.0000',
  '2.5000',
  '10.0000',
  '9007199254740993.0001',
  '9007199254740993.0002',
];
const PROFILES = [
  { n: 1, s: 'a', list: [3, 'x'] },
  { n: 2.5, s: 'É', ok: true },
  { n: null, s: 7, ok: false, list: 5 },
  [1],
  'text',
];

/** The generator's type of each column. */
export const COLUMNS = new Map([
  [Kind, { id: 'int', label: 'text', weight: 'int' }],
  [Region, { id: 'int', name: 'text', rank: 'int' }],
  [
    Account,
    {
      id: 'int',
      tenant: 'int',
      regionId: 'int',
      name: 'text',
      active: 'bool',
      since: 'date',
      code: 'uuid',
      wealth: 'dec',
      profile: 'json',
    },
  ],
  [
    Order,
    {
      id: 'int',
      tenant: 'int',
      accountId: 'int',
      kindId: 'int',
      note: 'text',
      total: 'dec',
      placedAt: 'time',
      serial: 'big',
      ratio: 'real',
    },
  ],
  [Item, { id: 'int', orderId: 'int', kindId: 'int', quantity: 'int', price: 'dec', tag: 'bytes' }],
]);

export const FOREIGN_KEYS = [
  [Account, 'regionId', Region, 'id'],
  [Order, 'accountId', Account, 'id'],
  [Order, 'tenant', Account, 'tenant'],
  [Order, 'tenant', Order, 'tenant'],
  [Order, 'kindId', Kind, 'id'],
  [Item, 'orderId', Order, 'id'],
  [Item, 'orderId', Item, 'orderId'],
  [Item, 'kindId', Kind, 'id'],
];

/** Rows for each entity. Few values make many ties, and few tenants leave shards empty. */
export function randomRows(dice) {
  const maybe = (values) => (dice.chance(0.25) ? null : dice.pick(values));
  const rows = (most, make) => Array.from({ length: dice.chance(0.05) ? 0 : dice.int(1, most) }, (_, i) => make(i + 1));
  const idOf = (parents) => (parents.length > 0 ? maybe(parents.map(({ id }) => id)) : null);
  const tenants = [1, 2, 3, 4, 5, 7].filter((tenant) => tenant === 1 || dice.chance(0.7));
  const kinds = rows(5, (id) => ({ id, label: maybe(VALUES.text), weight: maybe(VALUES.int) }));
  const regions = rows(4, (id) => ({ id, name: dice.pick(VALUES.text), rank: maybe(VALUES.int) }));
  const accounts = rows(9, (id) => ({
    id,
    tenant: dice.pick(tenants),
    regionId: idOf(regions),
    name: maybe(VALUES.text),
    active: maybe(VALUES.bool),
    since: maybe(VALUES.date),
    code: maybe(VALUES.uuid),
    wealth: maybe(WEALTH),
    profile: maybe(PROFILES),
  }));
  const orders = rows(14, (id) => {
    const tenant = dice.pick(tenants);
    return {
      id,
      tenant,
      accountId: idOf(accounts.filter((account) => account.tenant === tenant)),
      kindId: idOf(kinds),
      note: maybe(VALUES.text),
      total: maybe(VALUES.dec),
      placedAt: maybe(VALUES.time),
      serial: maybe(VALUES.big),
      ratio: maybe(VALUES.real),
    };
  });
  const items = rows(orders.length > 0 ? 16 : 1, (id) => ({
    id,
    orderId: orders.length > 0 && dice.pick(orders).id,
    kindId: idOf(kinds),
    quantity: maybe(VALUES.int),
    price: dice.pick(VALUES.dec),
    tag: maybe(VALUES.bytes),
  })).filter(({ orderId }) => orderId);
  return new Map([
    [Kind, kinds],
    [Region, regions],
    [Account, accounts],
    [Order, orders],
    [Item, items],
  ]);
}

export async function fill(cluster, rows) {
  await cluster.transaction(async (session) => {
    for (const entity of ENTITIES.toReversed()) await session.execute(deleteFrom(entity));
    for (const [entity, values] of rows) await session.execute(insert(entity).values(values));
  });
}
