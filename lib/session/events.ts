import { InvalidValueError } from '../errors.js';
import { SmallMap } from '../small-collections.js';
import { getOrCreate } from '../support.js';
import type { Session } from './session.js';
import type { Turns } from './turns.js';

/** A session's events. Listeners are awaited in the order added, and may use the session. */
export interface SessionEvents {
  /** There are changes to write. Those that the listener makes are written with them. */
  beforeFlush: (session: Session) => unknown;
  /** The changes are written, and the objects have their generated values. */
  afterFlush: (session: Session) => unknown;
  /** A commit is about to be made. Throwing stops it. */
  beforeCommit: (session: Session) => unknown;
  /** The transaction is committed, whatever the listener throws. */
  afterCommit: (session: Session) => unknown;
  /** The transaction is undone, in the database and in the objects. */
  afterRollback: (session: Session) => unknown;
  /** An object was made from a row. Its identity token is set. */
  load: (object: object, session: Session) => unknown;
}

type EventName = keyof SessionEvents;
type Listener = (...args: never[]) => unknown;

const NAMES: readonly string[] = ['beforeFlush', 'afterFlush', 'beforeCommit', 'afterCommit', 'afterRollback', 'load'];

export class Events {
  readonly #turns: Turns;
  readonly #listeners = new SmallMap<EventName, Set<Listener>>();

  constructor(turns: Turns) {
    this.#turns = turns;
  }

  on(name: EventName, listener: Listener): () => void {
    if (!NAMES.includes(name) || typeof listener !== 'function')
      throw new InvalidValueError(`session.on() takes one of ${NAMES.join(', ')}, and a function.`);
    const listeners = getOrCreate(this.#listeners, name, () => new Set());
    listeners.add(listener);
    return () => void listeners.delete(listener);
  }

  has(name: EventName): boolean {
    return (this.#listeners.get(name)?.size ?? 0) > 0;
  }

  /** Calls the listeners once for each list of arguments. */
  emit<Name extends EventName>(
    name: Name,
    calls: readonly Parameters<SessionEvents[Name]>[],
  ): Promise<void> | undefined {
    if (!this.has(name)) return undefined;
    const listeners = [...(this.#listeners.get(name) ?? [])];
    return this.#turns.callOut(async () => {
      for (const args of calls) for (const listener of listeners) await Reflect.apply(listener, undefined, args);
    });
  }
}
