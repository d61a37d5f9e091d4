import { MappingError, RoutingError } from '../../lib/errors.js';
import { comparatorFor } from '../../lib/evaluate/compare.js';
import { checkOptions } from '../../lib/support.js';
import { isNumeral, toDecimal } from '../../lib/values/decimal.js';
import { TEXT } from '../../lib/values/types.js';
import { builtIn, type Chooser } from './chooser.js';

type Bound = number | bigint | string | Date;

/** The keys from `from` up to, but without, `to`. An end that is left out is open. */
export interface KeyRange {
  readonly shard: string;
  readonly from?: Bound;
  readonly to?: Bound;
}

const compareText = comparatorFor(TEXT);
const isNumber = (value: unknown) => typeof value === 'number' || typeof value === 'bigint';

/** The bounds say how keys are ordered: a decimal key is a string, and is still compared as a number. */
function compare(key: unknown, bound: Bound): number {
  if (isNumber(bound) && isNumber(key)) return key < bound ? -1 : key > bound ? 1 : 0;
  if (isNumber(bound) && isNumeral(key))
    return Number.isFinite(Number(bound)) ? toDecimal(key).cmp(toDecimal(bound)) : -Math.sign(Number(bound));
  if (bound instanceof Date && key instanceof Date) return key.getTime() - bound.getTime();
  if (typeof bound === 'string' && typeof key === 'string') return compareText(key, bound);
  throw new RoutingError(
    'The ranges of rangeChooser() and the shard key differ in type. Give the bounds as numbers, strings or Dates, as the key is.',
  );
}

const isOpen = (bound: unknown) => bound === undefined || bound === Infinity || bound === -Infinity;

function sorted(given: readonly KeyRange[]): KeyRange[] {
  if (!Array.isArray(given) || given.length === 0)
    throw new MappingError("rangeChooser() takes a list of ranges: [{ shard: 'a', from: 0, to: 100 }].");
  for (const range of given) checkOptions(range, ['shard', 'from', 'to'], 'a range of rangeChooser()', MappingError);
  const ranges = given.map(({ shard, from, to }) => ({
    shard,
    from: isOpen(from) ? undefined : from,
    to: isOpen(to) ? undefined : to,
  }));
  const bounds = ranges.flatMap(({ from, to }) => [from, to]).filter((bound) => bound !== undefined);
  const kindOf = (bound: Bound) =>
    isNumber(bound) && !Number.isNaN(bound)
      ? 'number'
      : bound instanceof Date && !Number.isNaN(bound.getTime())
        ? 'date'
        : typeof bound === 'string'
          ? 'text'
          : undefined;
  if (bounds.some((bound) => !kindOf(bound) || kindOf(bound) !== kindOf(bounds[0])))
    throw new MappingError('The bounds of rangeChooser() must be all numbers, all strings or all Dates.');
  ranges.sort((a, b) => (a.from === undefined ? -1 : b.from === undefined ? 1 : compare(a.from, b.from)));
  ranges.forEach(({ shard, from, to }, i) => {
    if (from !== undefined && to !== undefined && compare(from, to) >= 0)
      throw new MappingError(`A range of '${shard}' in rangeChooser() is empty. Its from must be below its to.`);
    const before = ranges[i - 1];
    if (before && (before.to === undefined || from === undefined || compare(from, before.to) < 0)) {
      throw new MappingError(
        `Ranges of '${before.shard}' and '${shard}' in rangeChooser() overlap. Each key may be in only one.`,
      );
    }
  });
  return ranges;
}

/** Gives each shard ranges of keys. A key in no range can be read but not written. */
export function rangeChooser(given: readonly KeyRange[]): Chooser {
  const ranges = sorted(given);
  const endsAfter = (range: KeyRange, key: unknown) =>
    range.to === undefined || key === undefined || compare(key, range.to) < 0;
  const startsBy = (range: KeyRange, key: unknown, inclusive: boolean) =>
    range.from === undefined || key === undefined || compare(key, range.from) >= (inclusive ? 0 : Number.MIN_VALUE);
  return builtIn<Chooser>(
    {
      shardForKey: (key) => ranges.find((range) => endsAfter(range, key) && startsBy(range, key, true))?.shard,
      shardsForRange: (from, to, ends) =>
        ranges
          .filter((range) => endsAfter(range, from) && startsBy(range, to, ends?.toInclusive ?? true))
          .map(({ shard }) => shard),
    },
    { kind: 'fixed', shards: ranges.map(({ shard }) => shard) },
  );
}
