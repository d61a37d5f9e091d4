// What the manual's snippets may use without declaring it.
import {
  belongsTo,
  boolean,
  type Cluster,
  decimal,
  entity,
  hasMany,
  integer,
  type Session,
  text,
  timestamp,
} from 'shardwise';

export class Customer extends entity(
  'customers',
  {
    id: integer().primaryKey().generated(),
    tenantId: integer(),
    name: text(),
    invoices: () => hasMany(Invoice),
  },
  { shardKey: 'tenantId' },
) {}

export class Invoice extends entity(
  'invoices',
  {
    id: integer().primaryKey().generated(),
    customerId: integer().references(() => Customer.c.id),
    total: decimal(10, 2),
    customer: () => belongsTo(Customer),
  },
  { shardWith: 'customerId' },
) {}

export class Note extends entity('notes', {
  id: integer().primaryKey(),
  hidden: boolean(),
  deletedAt: timestamp().nullable(),
}) {}

export declare const cluster: Cluster;
export declare const session: Session;
