// A tenant's routes. No statement here names the tenant: the session keeps each one to it.
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { type Cluster, type Session, select, update } from 'shardwise';
import { HttpError } from './errors.js';
import { STATUSES, Ticket } from './ticket.js';

type Fields = Pick<Ticket, 'title' | 'status' | 'priority'>;
type ById = { Params: { id: number } };

const object = (properties: object, required: string[] = []) => ({
  type: 'object',
  properties,
  required,
  additionalProperties: false,
});
const INTEGER = { type: 'integer' };
const FIELDS = { title: { type: 'string' }, status: { enum: STATUSES }, priority: INTEGER };
const params = object({ id: INTEGER });
const querystring = object({
  status: FIELDS.status,
  size: { ...INTEGER, minimum: 1, maximum: 100, default: 20 },
  after: { type: 'string' },
});

async function find(session: Session, id: number): Promise<Ticket> {
  const ticket = await session.get(Ticket, id);
  if (!ticket) throw new HttpError(404, 'NOT_FOUND', 'There is no such ticket.');
  return ticket;
}

export function ticketRoutes(app: FastifyInstance, cluster: Cluster): void {
  /** One session for a request. It has committed before the reply is sent, so a success is never taken back. */
  function inSession<T>(request: FastifyRequest, work: (session: Session) => T | Promise<T>): Promise<T> {
    // A real service takes the tenant from a credential that it has checked.
    const tenant = request.headers['x-tenant'];
    if (typeof tenant !== 'string' || tenant === '')
      throw new HttpError(400, 'NO_TENANT', 'Name the tenant in the header x-tenant.');
    return cluster.transaction(work, { tenant });
  }

  app.post<{ Body: Fields }>('/tickets', { schema: { body: object(FIELDS, ['title']) } }, async (request, reply) => {
    const created = await inSession(request, (session) => {
      const ticket = new Ticket(request.body);
      session.add(ticket);
      return ticket;
    });
    return reply.code(201).send(created);
  });

  app.get<{ Querystring: { status?: Ticket['status']; size: number; after?: string } }>(
    '/tickets',
    { schema: { querystring } },
    (request) => {
      const { status, size, after } = request.query;
      const all = select(Ticket).orderBy(Ticket.c.priority, Ticket.c.id);
      return inSession(request, (session) =>
        session.page(status ? all.where(Ticket.c.status.eq(status)) : all, { size, after }),
      );
    },
  );

  app.get<ById>('/tickets/:id', { schema: { params } }, (request) =>
    inSession(request, (session) => find(session, request.params.id)),
  );

  app.patch<ById & { Body: Partial<Fields> & { version?: number } }>(
    '/tickets/:id',
    { schema: { params, body: object({ ...FIELDS, version: INTEGER }) } },
    (request) =>
      inSession(request, async (session) => {
        const ticket = await find(session, request.params.id);
        const { version = ticket.version, ...changes } = request.body;
        if (version !== ticket.version)
          throw new HttpError(409, 'STALE_DATA', 'The ticket has changed since you read it.');
        return Object.assign(ticket, changes);
      }),
  );

  app.delete<ById>('/tickets/:id', { schema: { params } }, async (request, reply) => {
    await inSession(request, async (session) => session.delete(await find(session, request.params.id)));
    return reply.code(204).send();
  });

  app.post<{ Body: { fromPriority: number } }>(
    '/tickets/close',
    { schema: { body: object({ fromPriority: INTEGER }, ['fromPriority']) } },
    async (request) => {
      const closing = update(Ticket)
        .set({ status: 'closed' })
        .where(Ticket.c.status.eq('open'), Ticket.c.priority.gte(request.body.fromPriority));
      const { rowCount } = await inSession(request, (session) => session.execute(closing));
      return { closed: rowCount };
    },
  );
}
