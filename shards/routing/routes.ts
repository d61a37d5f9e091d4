import { comparatorFor } from '../../lib/evaluate/compare.js';
import { rowsOfList } from '../../lib/sql/nodes.js';
import type { Comparison, Expr } from '../../lib/sql/tree.js';
import { formatDecimal, toDecimal } from '../../lib/values/decimal.js';
import { isExact, type SqlType } from '../../lib/values/types.js';

export interface Bound {
  readonly value: unknown;
  readonly inclusive: boolean;
}

export interface RangeRoute {
  readonly kind: 'range';
  readonly type: SqlType;
  readonly from?: Bound | undefined;
  readonly to?: Bound | undefined;
}

/** What a condition says about where the rows that pass it can be. Undefined says nothing. */
export type Route =
  | { readonly kind: 'keys'; readonly keys: readonly unknown[] }
  | { readonly kind: 'shards'; readonly ids: readonly unknown[] }
  | RangeRoute
  | { readonly kind: 'and' | 'or'; readonly parts: readonly Route[] };

const NOWHERE: Route = { kind: 'or', parts: [] };

/** Says what an expression is for the table in question: its shard key, with the column's type, or its shard's id. */
export type RoleOf = (expr: Expr) => SqlType | 'shardId' | undefined;

const MIRRORED: Readonly<Record<Comparison, Comparison>> = {
  eq: 'eq',
  ne: 'ne',
  lt: 'gt',
  lte: 'gte',
  gt: 'lt',
  gte: 'lte',
};
const NEGATED: Readonly<Record<Comparison, Comparison>> = {
  eq: 'ne',
  ne: 'eq',
  lt: 'gte',
  lte: 'gt',
  gt: 'lte',
  gte: 'lt',
};

/** The value as the key column holds it, so that a chooser sees one form. Undefined when the column holds no equal value. */
export function asKey(value: unknown, from: SqlType, key: SqlType): unknown {
  if (!isExact(key) || (from.name === key.name && from.scale === key.scale)) return value;
  const exact = toDecimal(value);
  const text = formatDecimal(exact, key.scale);
  if (!exact.eq(text)) return undefined;
  if (key.name === 'integer') return Number.isSafeInteger(Number(text)) ? Number(text) : undefined;
  return key.name === 'bigint' ? BigInt(text) : text;
}

function among(role: SqlType | 'shardId', values: readonly unknown[], type: SqlType): Route | undefined {
  const given = values.filter((value) => value !== null);
  if (role === 'shardId') return { kind: 'shards', ids: given };
  if (type.name !== role.name && !(isExact(type) && isExact(role))) return undefined;
  return { kind: 'keys', keys: given.map((value) => asKey(value, type, role)).filter((key) => key !== undefined) };
}

function comparisonRoute(given: Comparison, [left, right]: readonly Expr[], roleOf: RoleOf): Route | undefined {
  const [op, subject, other] = left.kind === 'value' ? [MIRRORED[given], right, left] : [given, left, right];
  const role = other.kind === 'value' ? roleOf(subject) : undefined;
  if (!role || other.kind !== 'value' || op === 'ne') return undefined;
  if (op === 'eq' || other.value === null) return among(role, [other.value], other.type);
  if (role === 'shardId') return undefined;
  const keys = among(role, [other.value], other.type);
  if (keys?.kind !== 'keys' || keys.keys.length === 0) return undefined;
  const [value] = keys.keys;
  // Whole numbers have a next one, so a strict lower bound can skip a range that ends just above it.
  if (op === 'gt' && role.name === 'integer')
    return { kind: 'range', type: role, from: { value: (value as number) + 1, inclusive: true } };
  const bound = { value, inclusive: op === 'lte' || op === 'gte' };
  return op === 'lt' || op === 'lte'
    ? { kind: 'range', type: role, to: bound }
    : { kind: 'range', type: role, from: bound };
}

function intersectRanges(a: RangeRoute, b: RangeRoute): RangeRoute {
  const compare = comparatorFor(a.type);
  const tighter = (x: Bound | undefined, y: Bound | undefined, sign: number) => {
    if (!x || !y) return x ?? y;
    const order = compare(x.value, y.value) * sign;
    return order > 0 || (order === 0 && !x.inclusive) ? x : y;
  };
  return { ...a, from: tighter(a.from, b.from, 1), to: tighter(a.to, b.to, -1) };
}

export function allRoutes(routes: readonly (Route | undefined)[]): Route | undefined {
  const parts: Route[] = [];
  let range: RangeRoute | undefined;
  for (const route of routes) {
    if (route?.kind === 'range') range = range ? intersectRanges(range, route) : route;
    else if (route) parts.push(route);
  }
  if (range) {
    const order = range.from && range.to ? comparatorFor(range.type)(range.from.value, range.to.value) : -1;
    const isEmpty = order > 0 || (order === 0 && !(range.from?.inclusive && range.to?.inclusive));
    parts.push(isEmpty ? NOWHERE : order === 0 ? { kind: 'keys', keys: [range.from?.value] } : range);
  }
  return parts.length > 1 ? { kind: 'and', parts } : parts[0];
}

function anyRoute(routes: readonly (Route | undefined)[]): Route | undefined {
  if (routes.includes(undefined)) return undefined;
  const keys = routes.flatMap((route) => (route?.kind === 'keys' ? route.keys : []));
  const others = routes.filter((route): route is Route => route?.kind !== 'keys');
  return { kind: 'or', parts: keys.length > 0 ? [{ kind: 'keys', keys }, ...others] : others };
}

/**
 * Where the rows can be for which a condition is `wanted`. A row for which it is NULL counts for neither, and every
 * route comes from a test that NULL fails, so the far side of an outer join is routed soundly too.
 */
export function routeOf(condition: Expr, roleOf: RoleOf, wanted = true): Route | undefined {
  // A template's blank may yet be either.
  if (condition.kind === 'value') return condition.value === !wanted || condition.value === null ? NOWHERE : undefined;
  if (condition.kind === 'inList') {
    if (!wanted || condition.list.kind !== 'value') return undefined;
    const rows = rowsOfList(condition.list);
    if (rows.length === 0) return NOWHERE;
    return allRoutes(
      condition.args.map((arg, i) => {
        const role = roleOf(arg);
        return (
          role &&
          among(
            role,
            rows.map((row) => row[i]),
            condition.types[i],
          )
        );
      }),
    );
  }
  if (condition.kind !== 'call') return undefined;
  const { op, args } = condition;
  if (op === 'not') return routeOf(args[0], roleOf, !wanted);
  if (op === 'and' || op === 'or')
    return ((op === 'and') === wanted ? allRoutes : anyRoute)(args.map((arg) => routeOf(arg, roleOf, wanted)));
  return op in NEGATED
    ? comparisonRoute(wanted ? (op as Comparison) : NEGATED[op as Comparison], args, roleOf)
    : undefined;
}
