import { entity, enumOf, integer, text, timestamp } from 'shardwise';

export const STATUSES = ['open', 'closed'] as const;

export class Ticket extends entity(
  'tickets',
  {
    id: integer().primaryKey().generated(),
    tenant: text({ length: 64 }),
    title: text({ length: 200 }),
    status: enumOf(STATUSES).default('open'),
    priority: integer().default(3),
    createdAt: timestamp().default(() => new Date()),
    version: integer().version(),
  },
  { shardKey: 'tenant', indexes: [{ fields: ['tenant', 'title'], unique: true }, ['tenant', 'priority']] },
) {}
