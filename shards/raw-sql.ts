import type { RawResult } from '../lib/engines/engine.js';
import { TenantViolationError } from '../lib/errors.js';
import type { Shape } from '../lib/query/shape.js';

export function rawSqlRefused(): TenantViolationError {
  return new TenantViolationError(
    "A whole statement in raw SQL cannot be kept to the session's tenant. Use the builder, or open the session with allowRawSql: true and filter it yourself.",
  );
}

/** Raw rows are records under their columns' own names. */
export function rawShape({ names = [] }: RawResult): Shape {
  return { keys: names, items: names.map((_, i) => i), repeatsRows: false };
}

export function rawRecords({ rows, names = [] }: RawResult): Record<string, unknown>[] {
  return rows.map((row) => Object.fromEntries(names.map((name, i) => [name, row[i]])));
}
