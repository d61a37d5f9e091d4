import { InvalidValueError, MultipleResultsError, NoResultError } from '../errors.js';
import { mapperOf } from '../mapping/entity.js';
import type { AnyEntity, ObjectOf, PrimaryKey } from '../mapping/entity-types.js';
import { findState, stateOf } from '../objects/registry.js';
import { type AnySelect, Select } from '../query/select.js';
import { type Runnable, readStatement, type Statement } from '../query/statement.js';
import type { Backend, ExecuteOptions, QueryOptions } from './backend.js';
import { checkCallOptions, deadlineOf, EXECUTE_OPTIONS, QUERY_OPTIONS } from './call-options.js';
import { Events, type SessionEvents } from './events.js';
import { Executor } from './executor.js';
import type { Explanation } from './explanation.js';
import { checkHook, type ExecuteHook } from './hooks.js';
import { readPrimaryKey } from './loading/lookup.js';
import { merge } from './merge.js';
import { type Page, type PageOptions, Reading } from './reading.js';
import { expire, refresh } from './refresh.js';
import type { ShardReport } from './result.js';
import { Transactions } from './transactions.js';
import { Turns } from './turns.js';
import { Unit } from './unit.js';

/** What `session.execute` resolves to. */
export interface ExecuteResult<R = unknown> {
  /** The rows matched. A replicated write counts once. */
  readonly rowCount: number;
  /** The rows of `returning`, or of a select. */
  readonly rows: R[];
  /** For a write, each shard that it went to, in shard order. */
  readonly shards: readonly ShardReport[];
}

type FieldName<T> = { [P in keyof T]: T[P] extends (...args: never) => unknown ? never : P }[keyof T] & string;

/** A unit of work with an identity map. Its operations take turns, so `Promise.all` over one session is safe. */
export class Session {
  readonly #unit: Unit;
  readonly #turns = new Turns();
  readonly #events = new Events(this.#turns);
  readonly #executor: Executor;
  readonly #transactions: Transactions;
  readonly #reading: Reading;

  /** @internal */
  constructor(backend: Backend, settings: { hooks: readonly ExecuteHook[]; autoflush: boolean }) {
    this.#unit = new Unit(backend);
    this.#executor = new Executor(this, this.#unit, this.#turns, this.#events, settings);
    this.#transactions = new Transactions(this, this.#executor, this.#events, this.#turns);
    this.#reading = new Reading(this.#executor, this.#turns);
  }

  /** Undefined in a session without a tenant. */
  get tenant(): unknown {
    return this.#unit.backend.tenant?.value;
  }

  /** Adds a listener, and gives a function that removes it. */
  on<Name extends keyof SessionEvents>(name: Name, listener: SessionEvents[Name]): () => void {
    return this.#events.on(name, listener);
  }

  /** Adds a hook after the cluster's and the earlier ones, and gives a function that removes it. */
  onOrmExecute(hook: ExecuteHook): () => void {
    const executor = this.#executor;
    checkHook(hook, 'onOrmExecute()');
    const added: ExecuteHook = (state, next) => hook(state, next);
    executor.hooks = [...executor.hooks, added];
    return () => {
      executor.hooks = executor.hooks.filter((other) => other !== added);
    };
  }

  /** Marks objects for insert, or takes detached ones back, with all that their save-update cascades reach. */
  add(...objects: readonly object[]): void {
    this.#executor.checkOpen();
    for (const state of objects.map((object) => stateOf(object, 'add()'))) this.#unit.add(state);
  }

  /** Marks objects for deletion. Their cascades are loaded at the flush. */
  delete(...objects: readonly object[]): void {
    this.#executor.checkOpen();
    for (const state of objects.map((object) => stateOf(object, 'delete()'))) this.#unit.delete(state);
  }

  /** Whether the object is pending or persistent in this session. */
  has(object: object): boolean {
    const state = findState(object);
    return state !== undefined && this.#unit.has(state);
  }

  /** Takes an object out of the session. Its row is not affected. */
  expunge(object: object): void {
    this.#unit.expunge(stateOf(object, 'expunge()'));
  }

  /** Gives up the changes to these fields, or to all, and makes them unreadable until they are loaded again. */
  expire<T extends object>(object: T, fields?: readonly FieldName<T>[]): void {
    expire(this.#unit, stateOf(object, 'expire()'), fields);
  }

  /** The object with a primary key, or null. Without `shard`, a key that two shards hold is a `MultipleResultsError`. */
  async get<E extends AnyEntity>(
    entity: E,
    key: PrimaryKey<E>,
    options: QueryOptions = {},
  ): Promise<ObjectOf<E> | null> {
    checkCallOptions(options, QUERY_OPTIONS, 'get()');
    const mapper = mapperOf(entity, 'get()');
    const values = readPrimaryKey(mapper, key);
    const deadline = deadlineOf(options);
    try {
      return (await this.#reading.get({
        mapper,
        key: values,
        options,
        signal: deadline.signal,
        found: undefined,
      })) as ObjectOf<E> | null;
    } finally {
      deadline.end();
    }
  }

  /** Loads a relationship or a deferred column, and gives its value. Calls in the same tick share their queries. */
  load<T extends object, P extends FieldName<T>>(objects: readonly T[], field: P): Promise<T[P][]>;
  load<T extends object, P extends FieldName<T>>(object: T, field: P): Promise<T[P]>;
  async load(given: object, field: string): Promise<unknown> {
    const values = await this.#reading.load(
      [given].flat().map((object) => stateOf(object, 'load()')),
      field,
    );
    return Array.isArray(given) ? values : values[0];
  }

  /** All rows of a statement. */
  async all<R>(statement: Runnable<R>, options: QueryOptions = {}): Promise<R[]> {
    return (await this.#run(readStatement(statement, 'all()'), options, 'all()')).rows as R[];
  }

  /** The first row, or null. */
  async first<R>(statement: Runnable<R>, options: QueryOptions = {}): Promise<R | null> {
    const given = readStatement(statement, 'first()');
    const isPlain = given instanceof Select && given.spec.adapter?.body.kind !== 'raw';
    const { rows } = await this.#run(
      isPlain ? given.limit(Math.min(1, given.spec.limit ?? 1)) : given,
      options,
      'first()',
    );
    return rows.length > 0 ? (rows[0] as R) : null;
  }

  /** The only row. None is a `NoResultError`, and several are a `MultipleResultsError`. */
  async one<R>(statement: Runnable<R>, options: QueryOptions = {}): Promise<R> {
    const rows = await this.#atMostOne(statement, options, 'one()');
    if (rows.length === 0)
      throw new NoResultError('one() found no row. Use oneOrNull() or first() where there may be none.');
    return rows[0];
  }

  /** The only row, or null. Several are a `MultipleResultsError`. */
  async oneOrNull<R>(statement: Runnable<R>, options: QueryOptions = {}): Promise<R | null> {
    return (await this.#atMostOne(statement, options, 'oneOrNull()'))[0] ?? null;
  }

  async #atMostOne<R>(statement: Runnable<R>, options: QueryOptions, subject: string): Promise<R[]> {
    const { rows } = await this.#run(readStatement(statement, subject), options, subject);
    if (rows.length > 1)
      throw new MultipleResultsError(`${subject} found ${rows.length} rows. Narrow the statement, or use first().`);
    return rows as R[];
  }

  /** Runs any statement. After a bulk write, the loaded objects agree with the database. */
  async execute<R>(statement: Runnable<R>, options: ExecuteOptions = {}): Promise<ExecuteResult<R>> {
    return (await this.#run(readStatement(statement, 'execute()'), options, 'execute()')) as ExecuteResult<R>;
  }

  #run(statement: Statement, options: ExecuteOptions, subject: string): Promise<ExecuteResult> {
    checkCallOptions(options, EXECUTE_OPTIONS, subject);
    const executor = this.#executor;
    return this.#inTurn(options, async (signal) => {
      await executor.prepare(signal);
      const call = { purpose: 'query' as const, options, signal, mayWrite: subject === 'execute()' };
      const result = await executor.send(statement, call);
      const { values } = await executor.materialize(result, result.data, call);
      return { rowCount: result.parts.rowCount ?? values.length, rows: values, shards: result.shards };
    });
  }

  #inTurn<T>(options: QueryOptions, work: (signal: AbortSignal | undefined) => Promise<T>): Promise<T> {
    const deadline = deadlineOf(options);
    const result = this.#turns.line.run(() => work(deadline.signal));
    return deadline.signal ? result.finally(deadline.end) : result;
  }

  /** The rows one by one, in bounded memory. The loop may use the session, and leaving it early releases the cursors. */
  stream<R>(statement: Runnable<R>, options: QueryOptions = {}): AsyncGenerator<R, void, undefined> {
    checkCallOptions(options, QUERY_OPTIONS, 'stream()');
    return this.#reading.stream(readStatement(statement, 'stream()'), options) as AsyncGenerator<R, void, undefined>;
  }

  /** One page in the statement's order, by a keyset cursor: a deep page costs what the first does. */
  async page<R>(statement: AnySelect<R>, options: PageOptions): Promise<Page<R>> {
    checkCallOptions(options, [...QUERY_OPTIONS, 'size', 'after'], 'page()');
    const given = readStatement(statement, 'page()');
    return (await this.#inTurn(options, (signal) => this.#reading.page(given, options, signal))) as Page<R>;
  }

  /** The plan of a statement, with each shard's SQL. Nothing is run, and no hook is called. */
  async explain(statement: Runnable, options: ExecuteOptions = {}): Promise<Explanation> {
    checkCallOptions(options, EXECUTE_OPTIONS, 'explain()');
    this.#executor.checkOpen();
    return this.#unit.backend.explain(
      this.#executor.request(readStatement(statement, 'explain()'), { purpose: 'query', options }),
    );
  }

  /**
   * Reads an object's columns and loaded relationships again. Unflushed changes to its columns are given up, and
   * members that were removed come back. Members that were added stay.
   */
  async refresh(object: object, options: Omit<QueryOptions, 'shard' | 'replica'> = {}): Promise<void> {
    checkCallOptions(options, ['signal', 'timeoutMs'], 'refresh()');
    const state = stateOf(object, 'refresh()');
    await this.#inTurn(options, async (signal) => {
      this.#executor.checkUsable();
      await refresh(this.#executor, state, signal);
    });
  }

  /** Copies an object from outside onto the session's own object with that key, which is loaded or made, and gives that. */
  async merge<T extends object>(object: T): Promise<T> {
    const state = stateOf(object, 'merge()');
    return this.#turns.line.run(async () => {
      await this.#executor.prepare(undefined);
      return (await merge(this.#executor, state)).object as T;
    });
  }

  /** Writes the pending changes, inside the transaction. */
  flush(): Promise<void> {
    return this.#turns.line.run(async () => {
      this.#executor.checkUsable();
      await this.#executor.flush(false);
    });
  }

  /** Flushes and commits. The objects stay readable, and count as stale. */
  commit(): Promise<void> {
    return this.#turns.line.run(() => this.#transactions.commit());
  }

  /** Undoes the transaction, in the database and in the objects. */
  rollback(): Promise<void> {
    return this.#turns.line.run(() => this.#transactions.rollback());
  }

  /** Runs `body` so that, if it throws, only its own work is undone, on every shard. The error is passed on. */
  async savepoint<T>(body: (session: Session) => T | Promise<T>): Promise<T> {
    if (typeof body !== 'function') throw new InvalidValueError('savepoint() takes a function.');
    return this.#turns.line.run(() => this.#transactions.savepoint(() => body(this)));
  }

  /** Rolls back what is not committed, and detaches every object. */
  close(): Promise<void> {
    return this.#turns.line.run(() => this.#transactions.close());
  }

  /** Closes the session at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal */
  get hasCommitted(): boolean {
    return this.#transactions.hasCommitted;
  }
}
