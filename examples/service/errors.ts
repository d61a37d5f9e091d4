import type { FastifyReply, FastifyRequest } from 'fastify';
import { ShardwiseError } from 'shardwise';

export class HttpError extends Error {
  readonly statusCode: number;
  readonly code: string;

  constructor(statusCode: number, code: string, message: string) {
    super(message);
    this.statusCode = statusCode;
    this.code = code;
  }
}

/** Any other code is a fault of the service itself. */
const STATUS_BY_CODE: Record<string, number> = {
  INVALID_VALUE: 400,
  TENANT_VIOLATION: 403,
  NO_RESULT: 404,
  UNIQUE_VIOLATION: 409,
  FOREIGN_KEY_VIOLATION: 409,
  STALE_DATA: 409,
  DEADLOCK: 503,
  SHARD_UNAVAILABLE: 503,
  TIMEOUT: 504,
};

export function replyWithError(
  error: Error & { statusCode?: number; code?: string },
  request: FastifyRequest,
  reply: FastifyReply,
): FastifyReply {
  const status = (error instanceof ShardwiseError ? STATUS_BY_CODE[error.code] : error.statusCode) ?? 500;
  if (status < 500) return reply.code(status).send({ code: error.code, message: error.message });
  // The message may name a shard, which is no business of a tenant's.
  request.log.error(error);
  return reply.code(status).send({ code: error.code ?? 'INTERNAL', message: 'The service could not answer.' });
}
