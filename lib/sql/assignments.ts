import type { Assignment, Source } from './tree.js';
import { contains } from './walk.js';

/** An order in which no assignment reads a column that an earlier one has set. Undefined when there is none. */
export function orderAssignments(set: readonly Assignment[], target: Source): Assignment[] | undefined {
  const reads = (reader: Assignment, { column }: Assignment) =>
    contains(reader.value, (node) => node.kind === 'column' && node.source === target && node.name === column.name);
  const remaining = [...set];
  const ordered: Assignment[] = [];
  while (remaining.length > 0) {
    const next = remaining.findIndex(
      (candidate) => !remaining.some((other) => other !== candidate && reads(other, candidate)),
    );
    if (next < 0) return undefined;
    ordered.push(...remaining.splice(next, 1));
  }
  return ordered;
}
