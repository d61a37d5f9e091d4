import {
  and,
  belongsTo,
  bigint,
  boolean,
  bytes,
  date,
  decimal,
  entity,
  enumOf,
  hasMany,
  hasOne,
  integer,
  json,
  manyToMany,
  real,
  subentity,
  text,
  timestamp,
  uuid,
} from 'shardwise';

export class Customer extends entity(
  'customers',
  {
    id: integer().primaryKey().generated(),
    tenantId: integer(),
    name: text(),
    city: text().nullable(),
    mentorId: integer()
      .nullable()
      .references(() => Customer.c.id),
    mentor: () => belongsTo(Customer),
    neighbours: () =>
      hasMany(Customer, {
        viewOnly: true,
        primaryJoin: (owner, other) => and(other.c.city.eq(owner.c.city), owner.c.id.ne(other.c.id)),
      }),
    latest: () => hasOne(Invoice, { viewOnly: true, orderBy: (invoice) => invoice.c.id.desc() }),
    invoices: () =>
      hasMany(Invoice, { inverse: 'customer', cascade: ['all', 'delete-orphan'], orderBy: Invoice.c.total.desc() }),
  },
  { shardKey: 'tenantId' },
) {
  label(): string {
    return `${this.name} (${this.id})`;
  }
}

export class Invoice extends entity(
  'invoices',
  {
    id: integer().primaryKey().generated(),
    customerId: integer().references(() => Customer.c.id),
    total: decimal(10, 2),
    cents: integer().computed('total * 100'),
    customer: () => belongsTo(Customer, { inverse: 'invoices', primaryJoin: Invoice.c.customerId.eq(Customer.c.id) }),
    tags: () => manyToMany(Tag, { through: InvoiceTag }),
  },
  { shardWith: 'customerId' },
) {}

export class Tag extends entity('tags', { name: text().primaryKey() }, { replicated: true }) {}

export class InvoiceTag extends entity(
  'invoice_tags',
  {
    invoiceId: integer()
      .primaryKey()
      .references(() => Invoice.c.id),
    tag: text()
      .primaryKey()
      .references(() => Tag.c.name),
  },
  { shardWith: 'invoiceId' },
) {}

export class Sample extends entity(
  'samples',
  {
    id: uuid().primaryKey().generated(),
    type: text(),
    huge: bigint().default(0n),
    ratio: real().default(1),
    flag: boolean().default(false),
    colour: enumOf(['red', 'green']).default('red'),
    at: timestamp().default(() => new Date()),
    day: date().nullable(),
    data: json<{ tags: string[] }>().default({ tags: [] }),
    blob: bytes().nullable(),
  },
  { discriminator: 'type', identity: 'sample' },
) {}

export class Special extends subentity(Sample, { level: integer() }, { identity: 'special' }) {}

type Same<A, B> = (<X>() => X extends A ? 1 : 2) extends <X>() => X extends B ? 1 : 2 ? true : false;
type Flat<T> = T extends (infer Item)[]
  ? Flat<Item>[]
  : T extends Record<string, unknown>
    ? { [P in keyof T]: T[P] }
    : T;

/** Compiles only when the value's type is exactly `Expected`. */
export declare function is<Expected>(): <Actual>(
  value: Actual,
  ...mismatch: Same<Flat<Actual>, Flat<Expected>> extends true ? [] : [never]
) => void;
