import { comparisonKey, type Key } from '../values/keys.js';
import type { Row, SqlType } from '../values/types.js';

/** IN over a list of rows with SQL's three values: NULL where a match cannot be ruled out. */
export function membership(rows: readonly Row[], types: readonly SqlType[]): (probe: Row) => boolean | null {
  const keyOf = comparisonKey(types);
  const memberKeys = types.map((type) => comparisonKey([type]));
  const whole = new Set<Key>();
  const partial: Row[] = [];
  for (const row of rows) {
    if (row.includes(null)) partial.push(row);
    else whole.add(keyOf(row));
  }
  const mightMatch = (probe: Row, row: Row) =>
    row.every((item, i) => item === null || probe[i] === null || memberKeys[i]([item]) === memberKeys[i]([probe[i]]));

  return (probe) => {
    const complete = !probe.includes(null);
    if (complete && whole.has(keyOf(probe))) return true;
    return (complete ? partial : rows).some((row) => mightMatch(probe, row)) ? null : false;
  };
}
