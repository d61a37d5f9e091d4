import { copyValue } from '../values/copy.js';
import { stateOf } from './registry.js';
import type { Status } from './state.js';

/** What `inspect` tells about an object. */
export interface Inspection<T = Record<string, unknown>> {
  /** An object given to `session.delete` becomes `'deleted'` at the flush, and `'detached'` at the commit. */
  readonly state: Status;
  /** The id of the shard that holds its row; null while it has none. */
  readonly identityToken: string | null;
  /** The columns that the next flush will write. `from` is undefined for a new object, or a value that was not loaded. */
  readonly changes: { readonly [P in keyof T]?: { readonly from: T[P] | undefined; readonly to: T[P] } };
}

/** An object's state, shard and unflushed changes. */
export function inspect<T extends object>(object: T): Inspection<T> {
  const state = stateOf(object, 'inspect()');
  state.detectMutations();
  const changed = state.mapper.fields.filter(({ index }) =>
    state.isNew ? state.values[index] !== undefined : state.differs(index),
  );
  const changes = changed.map(({ key, index }) => [
    key,
    { from: copyValue(state.original?.get(index)), to: state.values[index] },
  ]);
  return {
    state: state.status,
    identityToken: state.isNew ? null : (state.token ?? null),
    changes: Object.fromEntries(changes),
  };
}
