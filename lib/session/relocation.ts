import { markTransient } from '../engines/failures.js';
import { StaleDataError } from '../errors.js';
import type { ObjectState } from '../objects/state.js';

const relocations = new WeakSet<object>();

/** A load was addressed to its objects' shard just before they were given another. */
export function objectsMoved(): StaleDataError {
  const error = new StaleDataError('The rows of these objects were moved to another shard just now. Try again.');
  relocations.add(error);
  return markTransient(error);
}

/** Runs a load again if its objects are given new tokens on the way. */
export async function followingMoves<T>(load: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await load();
    } catch (error) {
      if (!relocations.has(error as object)) throw error;
    }
  }
}

/** The id of the shard that has a stored object's row. */
export function tokenOf({ token, isAstray, mapper }: ObjectState): string | undefined {
  if (!isAstray) return token;
  throw new StaleDataError(
    `The row of this ${mapper.name} has been moved to another shard since it was loaded. Expunge the object, and load it again.`,
    { shard: token },
  );
}
