// What the stored clusters beside this file were written with. Changing it would hide a break, so only add to it.
import {
  belongsTo,
  bigint,
  boolean,
  bytes,
  date,
  decimal,
  directoryChooser,
  entity,
  enumOf,
  hashChooser,
  hasMany,
  integer,
  json,
  real,
  text,
  timestamp,
  uuid,
} from 'shardwise';

export class Plan extends entity('plans', { code: text().primaryKey() }, { replicated: true }) {}

export class Setting extends entity('settings', { name: text().primaryKey(), value: text() }) {}

export class Account extends entity(
  'accounts',
  {
    id: integer().primaryKey().generated(),
    tenant: text(),
    plan: text().references(() => Plan.c.code),
    samples: () => hasMany(Sample, { inverse: 'account' }),
  },
  { shardKey: 'tenant' },
) {}

export class Sample extends entity(
  'samples',
  {
    id: uuid().primaryKey().generated(),
    accountId: integer().references(() => Account.c.id),
    huge: bigint(),
    ratio: real(),
    flag: boolean(),
    price: decimal(10, 2),
    wide: decimal(30, 10),
    label: text(),
    colour: enumOf(['red', 'green']),
    at: timestamp(),
    day: date(),
    data: json(),
    blob: bytes(),
    missing: integer().nullable(),
    account: () => belongsTo(Account, { inverse: 'samples' }),
  },
  { shardWith: 'accountId' },
) {}

export const ENTITIES = [Plan, Setting, Account, Sample];

export const VALUES = {
  huge: 2n ** 63n - 1n,
  ratio: 0.1,
  flag: true,
  price: '12345678.90',
  wide: '-12345678901234567890.0123456789',
  label: "Zoë's 😀 ",
  colour: 'green',
  at: new Date('2024-02-29T23:59:59.999Z'),
  day: '1999-12-31',
  data: { list: [1, 'two', null] },
  blob: new Uint8Array([0, 255, 16]),
  missing: null,
};

export const TENANTS = ['1', '7', 'acme', 'é', 'globex', '0190b3c4-7a00-7000-8000-000000000000'];

export const MIGRATIONS = [
  { name: 'first', steps: [{ op: 'sql', sql: 'create view all_plans as select code from plans' }] },
];

/** In `moved`, the tenant 'acme' was moved to b. */
export const CHOOSERS = {
  hash: hashChooser,
  moved: hashChooser,
  directory: () => directoryChooser({ assign: (key) => (key.length > 1 ? 'b' : 'a') }),
};
