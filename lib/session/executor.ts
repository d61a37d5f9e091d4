import { throwIfAborted } from '../engines/failures.js';
import { SessionStateError } from '../errors.js';
import type { Relationship } from '../mapping/model.js';
import { knownMembers } from '../objects/slot.js';
import type { ObjectState } from '../objects/state.js';
import { LoadOption } from '../query/options.js';
import type { Statement } from '../query/statement.js';
import { SmallMap } from '../small-collections.js';
import { getOrCreate, unique } from '../support.js';
import type { Row } from '../values/types.js';
import type { ExecuteOptions, Request } from './backend.js';
import type { Deadline } from './call-options.js';
import { Effects } from './effects.js';
import type { Events } from './events.js';
import { Flush } from './flush/flush.js';
import { type ExecuteHook, runChain } from './hooks.js';
import { reloadColumns } from './loading/columns.js';
import { followWrites } from './loading/following.js';
import { type Hydrated, Hydration } from './loading/hydrate.js';
import type { Occasion, Querier } from './loading/queries.js';
import { type LoadPlan, loadRelationship } from './loading/relationships.js';
import type { Result } from './result.js';
import type { Session } from './session.js';
import type { Turns } from './turns.js';
import type { Unit } from './unit.js';

export interface Call extends Occasion {
  readonly options?: ExecuteOptions;
  readonly mayWrite?: boolean;
  /** Where hooks leave the timeouts that they add, if the caller ends them itself. */
  readonly deadlines?: Deadline[];
}

const MAX_FLUSH_ROUNDS = 100;

/** The way of a statement through a session: autoflush, the hooks, synchronization, and then objects. */
export class Executor implements Querier {
  readonly unit: Unit;
  hooks: readonly ExecuteHook[];
  isClosed = false;
  readonly #session: Session;
  readonly #turns: Turns;
  readonly #events: Events;
  readonly #autoflush: boolean;
  readonly #loading = new SmallMap<Relationship, Set<ObjectState>>();
  #isFlushing = false;

  constructor(
    session: Session,
    unit: Unit,
    turns: Turns,
    events: Events,
    settings: { hooks: readonly ExecuteHook[]; autoflush: boolean },
  ) {
    this.#session = session;
    this.unit = unit;
    this.#turns = turns;
    this.#events = events;
    this.hooks = settings.hooks;
    this.#autoflush = settings.autoflush;
  }

  get hasHooks(): boolean {
    return this.hooks.length > 0;
  }

  checkOpen(): void {
    if (this.isClosed) throw new SessionStateError('The session is closed. Open another with cluster.session().');
    this.unit.backend.checkOpen();
  }

  checkUsable(): void {
    this.checkOpen();
    const { failure } = this.unit.backend;
    if (failure)
      throw new SessionStateError(
        'A statement failed in this transaction, so nothing more can run or be committed. Call session.rollback().',
        { cause: failure },
      );
  }

  checkNotFlushing(subject: string): void {
    if (this.#isFlushing)
      throw new SessionStateError(
        `${subject} cannot be called during a flush. Call it from afterFlush, or after the flush.`,
      );
  }

  /** Flushes until nothing is left, since listeners may make more changes. `thorough` is for a commit. */
  async flush(thorough: boolean, signal?: AbortSignal): Promise<void> {
    this.checkNotFlushing('flush()');
    const { unit } = this;
    unit.detectMutations(thorough);
    for (let round = 0; unit.hasWork; round++) {
      if (round === MAX_FLUSH_ROUNDS)
        throw new SessionStateError(
          `The session still has changes after ${MAX_FLUSH_ROUNDS} flushes. An afterFlush listener must not change something every time.`,
        );
      this.#isFlushing = true;
      try {
        await this.#events.emit('beforeFlush', [[this.#session]]);
        unit.detectMutations(false);
        await new Flush(this, signal).run();
      } finally {
        this.#isFlushing = false;
      }
      await this.#events.emit('afterFlush', [[this.#session]]);
      if (!thorough) return;
      unit.detectMutations(false);
    }
  }

  /** What comes before a user's statement. */
  prepare(signal: AbortSignal | undefined): Promise<void> | undefined {
    this.checkUsable();
    throwIfAborted(signal);
    if (this.#isFlushing) return undefined;
    this.unit.detectMutations(false);
    return this.#autoflush && this.unit.hasWork ? this.flush(false, signal) : undefined;
  }

  request(statement: Statement, { options = {}, purpose, mayWrite = false, signal, candidates }: Call): Request {
    return {
      statement,
      options,
      purpose,
      mayWrite,
      signal,
      candidates,
      isHooked: this.hasHooks,
      effects: new Effects(),
    };
  }

  /** Runs the hooks, and then brings the loaded objects up to date once, however often a hook has called `next`. */
  send(statement: Statement, call: Call): Promise<Result> {
    const request = this.request(statement, call);
    const isPlainRead = !this.hasHooks && statement.kind === 'select' && !call.mayWrite;
    return isPlainRead ? this.unit.backend.execute(request) : this.#sendWithEffects(request, call);
  }

  async #sendWithEffects(request: Request, call: Call): Promise<Result> {
    const { unit, hooks } = this;
    const { backend } = unit;
    const last = (final: Request) => backend.execute(final);
    const deadlines = call.deadlines ?? [];
    const writesBefore = backend.writeCount;
    try {
      if (hooks.length === 0) return await last(request);
      return await this.#turns.callOut(() =>
        runChain(request, {
          hooks,
          last,
          session: this.#session,
          backend,
          loadedFrom: call.loadedFrom?.object,
          deadlines,
        }),
      );
    } finally {
      if (!call.deadlines) for (const deadline of deadlines) deadline.end();
      if (backend.writeCount > writesBefore) unit.journal.top.wrote = true;
      if (!request.effects.isEmpty && !backend.failure) await this.#synchronize(request.effects, call.signal);
    }
  }

  async #synchronize(effects: Effects, signal: AbortSignal | undefined): Promise<void> {
    const { unit } = this;
    const { bulkWritten } = unit.journal.top;
    const written = effects.unknown ? unit.backend.catalog.mappers : effects.touches.map((touch) => touch.mapper);
    for (const mapper of written) {
      bulkWritten.add(mapper.root);
      for (const key of unit.backend.catalog.referrers(mapper))
        if (key.onDelete === 'set null') bulkWritten.add(key.child.root);
    }
    effects.applyTo(unit);
    await followWrites(this, effects.touches, () => 'reload', signal);
  }

  async query(statement: Statement, call: Call): Promise<unknown[]> {
    const result = await this.send(statement, call);
    return (await this.materialize(result, result.data, call)).values;
  }

  /** Makes a batch of rows into objects, and loads what their statement asks to have loaded with them. */
  async materialize(result: Result, data: readonly Row[], occasion: Occasion): Promise<Hydrated> {
    const { unit } = this;
    const { signal, loose } = occasion;
    const hydration = new Hydration(unit, result.parts, occasion);
    const read = hydration.read(data);
    if (result.parts.deleted) {
      for (const state of hydration.created) unit.markDeleted(state);
      return read;
    }
    if (hydration.outdated.size > 0) await reloadColumns(this, [...hydration.outdated.keys()], [], { signal, loose });
    for (const [layout, owners] of hydration.met) {
      for (const { relationship, extra, options } of layout.later) {
        const loadOptions = unique([...options, ...(result.parts.lasting ?? [])]);
        // Relationships that load each other by default would otherwise never end.
        const underway = getOrCreate(this.#loading, relationship, () => new Set());
        const waiting = [...owners].filter((owner) => !underway.has(owner));
        for (const owner of waiting) underway.add(owner);
        try {
          await this.#loadPath(waiting, relationship, { extra, loadOptions, signal, loose, options: occasion.options });
        } finally {
          for (const owner of waiting) underway.delete(owner);
        }
      }
    }
    if (hydration.created.length > 0 && this.#events.has('load'))
      await this.#events.emit(
        'load',
        hydration.created.map((state) => [state.object, this.#session]),
      );
    return read;
  }

  /** Members that were loaded before bring no query, so the rest of the path is followed from them here. */
  async #loadPath(owners: readonly ObjectState[], relationship: Relationship, plan: LoadPlan): Promise<void> {
    await loadRelationship(this, owners, relationship, plan);
    const rest = plan.loadOptions?.filter((option) => option instanceof LoadOption) ?? [];
    if (rest.length === 0) return;
    const members = unique(owners.flatMap((owner) => [...knownMembers(owner, relationship)])).filter((member) =>
      this.unit.has(member),
    );
    const others = plan.loadOptions?.filter((option) => !(option instanceof LoadOption)) ?? [];
    for (const {
      strategy,
      path: [step, ...further],
    } of rest) {
      if (step.extra) continue;
      const loadOptions = further.length > 0 ? [new LoadOption(strategy, further, true), ...others] : others;
      await this.#loadPath(members, step.relationship, { ...plan, extra: undefined, loadOptions, onlyMissing: true });
    }
  }
}
