import { throwIfAborted } from '../engines/failures.js';
import { InvalidStatementError, InvalidValueError, StaleDataError } from '../errors.js';
import type { Field, Relationship } from '../mapping/model.js';
import { getRelated } from '../objects/properties.js';
import type { ObjectState } from '../objects/state.js';
import { encodeCursor } from '../query/cursor.js';
import { Select } from '../query/select.js';
import type { Statement } from '../query/statement.js';
import { chunks, getOrCreate, unique } from '../support.js';
import { describeValue } from '../values/accept.js';
import type { QueryOptions } from './backend.js';
import { type Deadline, deadlineOf } from './call-options.js';
import type { Executor } from './executor.js';
import { reloadColumns } from './loading/columns.js';
import { findInMemory, type Lookup, runLookups } from './loading/lookup.js';
import { loadRelationship } from './loading/relationships.js';
import { checkPersistent } from './refresh.js';
import { Batcher, type Turns } from './turns.js';

/** One page of a statement's rows. `next` is the cursor of the page after it, or null on the last. */
export interface Page<R> {
  readonly rows: R[];
  readonly next: string | null;
}

/** Options of `session.page`. */
export interface PageOptions extends QueryOptions {
  /** The most rows that the page holds. */
  readonly size: number;
  /** The `next` of the page before. */
  readonly after?: string | null | undefined;
}

interface Load {
  readonly states: readonly ObjectState[];
  readonly name: string;
  failure?: unknown;
}

const STREAM_BATCH_ROWS = 1000;

/** The reads that are more than one statement's rows: lookups and loads that share a tick, pages and streams. */
export class Reading {
  readonly #executor: Executor;
  readonly #turns: Turns;
  readonly #batcher: Batcher<Lookup | Load>;

  constructor(executor: Executor, turns: Turns) {
    this.#executor = executor;
    this.#turns = turns;
    this.#batcher = new Batcher(turns, (items) => this.#runBatch(items));
  }

  async get(lookup: Lookup): Promise<object | null> {
    await this.#batcher.add(lookup);
    if (lookup.failure) throw lookup.failure;
    return lookup.found?.object ?? null;
  }

  async load(states: readonly ObjectState[], name: string): Promise<unknown[]> {
    for (const { mapper } of states)
      if (!mapper.relationships.has(name) && !mapper.byKey.has(name)) {
        throw new InvalidValueError(
          `${mapper.name} has no field '${name}' to load. Its relationships are: ${[...mapper.relationships.keys()].join(', ') || 'none'}.`,
        );
      }
    const load: Load = { states, name };
    await this.#batcher.add(load);
    if (load.failure) throw load.failure;
    return states.map((state) => {
      const relationship = state.mapper.relationships.get(name);
      return relationship ? getRelated(state, relationship) : state.read(state.mapper.field(name));
    });
  }

  async #runBatch(items: readonly (Lookup | Load)[]): Promise<void> {
    const executor = this.#executor;
    const { unit } = executor;
    executor.checkUsable();
    // A hook could filter an object out, so with hooks memory cannot answer.
    const unanswered = (lookups: readonly Lookup[]) =>
      lookups.filter((lookup) => {
        lookup.found = executor.hasHooks || lookup.signal?.aborted ? undefined : findInMemory(unit, lookup);
        return !lookup.found;
      });
    let lookups = unanswered(items.filter((item) => 'key' in item));
    const loads = items.filter((item) => 'name' in item);
    if (lookups.length === 0 && loads.length === 0) return;
    const flushing = executor.prepare(undefined);
    if (flushing) {
      await flushing;
      lookups = unanswered(lookups);
    }
    if (lookups.length > 0) await runLookups(executor, lookups, { purpose: 'query' });
    if (loads.length > 0) await this.#runLoads(loads);
  }

  async #runLoads(loads: readonly Load[]): Promise<void> {
    const executor = this.#executor;
    const { unit } = executor;
    const groups = new Map<Relationship | Field, { states: Set<ObjectState>; loads: Set<Load> }>();
    for (const load of loads) {
      try {
        for (const state of load.states)
          if (!(state.status === 'pending' && unit.has(state))) checkPersistent(unit, state, 'load()');
      } catch (error) {
        load.failure = error;
        continue;
      }
      for (const state of load.states) {
        const group = getOrCreate(
          groups,
          state.mapper.relationships.get(load.name) ?? state.mapper.field(load.name),
          () => ({ states: new Set(), loads: new Set() }),
        );
        group.states.add(state);
        group.loads.add(load);
      }
    }
    for (const [what, { states, loads: waiting }] of groups) {
      try {
        if ('kind' in what) await loadRelationship(executor, states, what);
        else await this.#loadColumn([...states], what);
      } catch (error) {
        for (const load of waiting) load.failure = error;
      }
    }
  }

  async #loadColumn(states: readonly ObjectState[], field: Field): Promise<void> {
    const { objects } = this.#executor.unit;
    const lacking = states.filter(
      (state) => !state.isNew && (state.values[field.index] === undefined || objects.isStale(state)),
    );
    const [gone] = await reloadColumns(this.#executor, lacking, [field]);
    if (gone)
      throw new StaleDataError(
        `The row of this ${gone.mapper.name} is no longer there, so ${field.subject} cannot be loaded.`,
        { shard: gone.token },
      );
  }

  /** Runs inside the caller's turn. */
  async page(
    statement: Statement,
    { size, after, ...options }: PageOptions,
    signal: AbortSignal | undefined,
  ): Promise<Page<unknown>> {
    if (typeof size !== 'number')
      throw new InvalidValueError(`The option size of page() takes a number, but got ${describeValue(size)}.`);
    if (!Number.isSafeInteger(size) || size < 1) throw new InvalidValueError('page() takes a size of 1 or more.');
    if (after !== undefined && after !== null && typeof after !== 'string')
      throw new InvalidValueError("The option after of page() takes the last page's next.");
    if (!(statement instanceof Select) || statement.spec.limit !== undefined || statement.spec.offset > 0) {
      throw new InvalidStatementError(
        'page() takes a select without limit() or offset(): its size and cursor stand for them.',
      );
    }
    const executor = this.#executor;
    await executor.prepare(signal);
    const call = { purpose: 'query' as const, options, signal };
    const result = await executor.send(
      new Select({ ...statement.spec, page: { size, after: after ?? undefined } }),
      call,
    );
    const { cursor } = result.parts.shape;
    if (!cursor)
      throw new InvalidStatementError(
        'A hook replaced the statement of a page by one that is not paged. Derive it from state.statement.',
      );
    const { values, rows } = await executor.materialize(result, result.data, call);
    const last = rows[size - 1];
    return {
      rows: values.slice(0, size),
      next:
        values.length > size
          ? encodeCursor(
              cursor.signature,
              cursor.positions.map((position) => last[position]),
            )
          : null,
    };
  }

  /** Takes a turn for each batch, so that the loop's body can use the session. */
  async *stream(statement: Statement, options: QueryOptions): AsyncGenerator<unknown> {
    const executor = this.#executor;
    if (statement.kind !== 'select' && statement.kind !== 'raw')
      throw new InvalidStatementError('stream() takes a select. Run a write with execute().');
    const deadlines: Deadline[] = [deadlineOf(options)];
    const call = { purpose: 'stream' as const, options, signal: deadlines[0].signal, loose: true, deadlines };
    let batches: AsyncGenerator<readonly unknown[][]> | undefined;
    try {
      const result = await this.#turns.line.run(async () => {
        await executor.prepare(call.signal);
        return executor.send(statement, call);
      });
      const { backend } = executor.unit;
      const writesAtStart = backend.writeCount;
      batches = result.batches();
      const source = batches;
      const waiting: unknown[][][] = [];
      for (;;) {
        const read = await this.#turns.line.run(async () => {
          executor.checkUsable();
          throwIfAborted(call.signal);
          while (waiting.length === 0) {
            const next = await source.next();
            if (next.done) return undefined;
            waiting.push(...[...chunks(next.value, STREAM_BATCH_ROWS)].reverse());
          }
          return executor.materialize(result, waiting.pop() ?? [], {
            ...call,
            outdated: backend.writeCount > writesAtStart,
          });
        });
        if (!read) return;
        for (const value of read.values) {
          throwIfAborted(call.signal);
          yield value;
        }
        executor.unit.watchLoosely(read.created);
      }
    } finally {
      for (const deadline of unique(deadlines)) deadline.end();
      await batches?.return(undefined);
    }
  }
}
