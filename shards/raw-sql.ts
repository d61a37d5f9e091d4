import type { RawResult } from '../lib/engines/engine.js';
import type { Shape } from '../lib/query/shape.js';

/** Raw rows are records under their columns' own names. */
export function rawShape({ names = [] }: RawResult): Shape {
  return { keys: names, items: names.map((_, i) => i), repeatsRows: false };
}

export function rawRecords({ rows, names = [] }: RawResult): Record<string, unknown>[] {
  return rows.map((row) => Object.fromEntries(names.map((name, i) => [name, row[i]])));
}
