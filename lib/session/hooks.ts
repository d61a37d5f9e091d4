import { InvalidStatementError, InvalidValueError, SessionStateError, TenantViolationError } from '../errors.js';
import { type Runnable, readStatement, type Statement } from '../query/statement.js';
import { checkOptions } from '../support.js';
import type { Backend, ExecuteOptions, Request } from './backend.js';
import { cacheKeyOf } from './cache-key.js';
import { checkCallOptions, type Deadline, deadlineOf, EXECUTE_OPTIONS } from './call-options.js';
import { isSameTenant, Result } from './result.js';
import type { Session } from './session.js';

/** What a hook knows of the statement that is passing through it. */
export interface ExecuteState {
  /** As the hooks before this one have passed it on. */
  readonly statement: Statement;
  readonly kind: Statement['kind'];
  /** The options of the call, with the changes of earlier hooks. */
  readonly options: ExecuteOptions;
  readonly session: Session;
  /** Undefined in a session without a tenant. */
  readonly tenant: unknown;
  /** Covers the statement, its values and criteria, the tenant and the shard. It holds within one process. */
  readonly cacheKey: string;
  /** The statement loads a relationship. */
  readonly isRelationshipLoad: boolean;
  /** The statement loads or refreshes objects' own columns. Criteria do not apply to it, and a cache should let it pass. */
  readonly isColumnLoad: boolean;
  /** Its rows are to be streamed, so freezing its result would hold them all in memory. */
  readonly isStream: boolean;
  /** It is a select with `forUpdate()`, whose locks only the database can give. */
  readonly isLocking: boolean;
  /** For a load, the first of the objects that it is for. */
  readonly loadedFrom: object | undefined;
}

/** What a hook may change for the hooks after it. */
export interface NextOptions {
  readonly statement?: Runnable;
  readonly shard?: string;
  readonly options?: ExecuteOptions;
}

/** Runs the hooks that remain. It may be called several times, or not at all. */
export type Next = (changes?: NextOptions) => Promise<Result>;

/** Sees every statement but the writes of a flush, once, before it is routed. */
export type ExecuteHook = (state: ExecuteState, next: Next) => Result | Promise<Result>;

export function checkHook(hook: unknown, subject: string): ExecuteHook {
  if (typeof hook !== 'function') throw new InvalidValueError(`${subject} takes a function: (state, next) => next().`);
  return hook as ExecuteHook;
}

export interface Chain {
  readonly hooks: readonly ExecuteHook[];
  readonly last: (request: Request) => Promise<Result>;
  readonly session: Session;
  readonly backend: Backend;
  readonly loadedFrom: object | undefined;
  /** Timeouts that hooks add last as long as the call, which for a stream is past the end of the chain. */
  readonly deadlines: Deadline[];
}

function stateOf(request: Request, { session, backend, loadedFrom }: Chain): ExecuteState {
  const { statement, options, purpose } = request;
  let cacheKey: string | undefined;
  return Object.freeze({
    statement,
    session,
    loadedFrom,
    options: Object.freeze({ ...options }),
    kind: statement.kind,
    tenant: backend.tenant?.value,
    isRelationshipLoad: purpose === 'relationship' || purpose === 'cascade',
    isColumnLoad: purpose === 'columns',
    isStream: purpose === 'stream',
    isLocking: statement.spec.kind === 'select' && statement.spec.lock,
    get cacheKey() {
      cacheKey ??= cacheKeyOf(request, backend);
      return cacheKey;
    },
  });
}

function changed(request: Request, changes: NextOptions, chain: Chain): Request {
  checkOptions(changes, ['statement', 'shard', 'options'], 'next()', InvalidValueError);
  const given = { ...changes.options, ...('shard' in changes ? { shard: changes.shard } : {}) };
  checkCallOptions(given, EXECUTE_OPTIONS, 'next()');
  const deadline = deadlineOf(
    { signal: given.signal === request.options.signal ? undefined : given.signal, timeoutMs: given.timeoutMs },
    request.signal,
  );
  chain.deadlines.push(deadline);
  const statement = 'statement' in changes ? readStatement(changes.statement, 'next()') : request.statement;
  return { ...request, statement, options: { ...request.options, ...given }, signal: deadline.signal };
}

export async function runChain(first: Request, chain: Chain): Promise<Result> {
  const running = new Set<Promise<unknown>>();
  let isOver = false;

  async function step(index: number, request: Request): Promise<Result> {
    if (index < chain.hooks.length)
      return check(
        await chain.hooks[index](stateOf(request, chain), async (changes = {}) =>
          step(index + 1, changed(request, changes, chain)),
        ),
        chain.backend,
      );
    if (isOver)
      throw new SessionStateError('A hook called next() after it had returned. Await next() inside the hook.');
    const result = chain.last(request);
    running.add(result);
    return result;
  }

  try {
    return await step(0, first);
  } finally {
    // A hook may have left a call of next() running, and what that writes must still reach the objects.
    isOver = true;
    await Promise.allSettled(running);
  }
}

function check(result: unknown, backend: Backend): Result {
  if (!(result instanceof Result))
    throw new InvalidStatementError(
      'An execute hook must return the result of next(), a frozen result, or mergeResults() of these.',
    );
  if (!isSameTenant(result.parts.tenant, backend.tenant)) {
    throw new TenantViolationError(
      'A hook returned a result that was read for another tenant. Use state.cacheKey as the key of a cache: it covers the tenant.',
    );
  }
  if (result.parts.cluster !== backend.identity)
    throw new InvalidStatementError(
      'A hook returned a result of another cluster. Use state.cacheKey as the key of a cache.',
    );
  return result;
}
