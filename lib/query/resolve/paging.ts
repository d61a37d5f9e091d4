import { crypto } from '../../crypto.js';
import { InvalidStatementError } from '../../errors.js';
import { ExprList, typeKey } from '../../sql/fingerprint.js';
import {
  allOf,
  anyOf,
  ascending,
  call,
  equals,
  FALSE,
  isNull,
  mayBeNull,
  negate,
  TRUE,
  value,
} from '../../sql/nodes.js';
import type { Expr, OrderTerm } from '../../sql/tree.js';
import { visit } from '../../sql/walk.js';
import { BOOLEAN, type Row } from '../../values/types.js';
import { TableBinding } from './bindings.js';
import type { OpenSelect } from './open-select.js';

function rowIdentity(select: OpenSelect): Expr[] {
  const occurrences = select.steps.flatMap(({ target, through }) =>
    through ? [target, through.occurrence] : [target],
  );
  return occurrences.flatMap(({ binding }) => {
    if (binding instanceof TableBinding) {
      const key = binding.mapper.primaryKey.map((field) => binding.field(field));
      return binding.mapper.keyGivesShard ? key : [...key, binding.token()];
    }
    const identity = binding.query.identity?.();
    if (!identity) {
      throw new InvalidStatementError(
        'page() needs rows that can be told apart, and those of unionAll(), a recursive CTE or raw SQL may repeat. Use union(), distinct() or stream().',
      );
    }
    return identity.map((index) => binding.column(index));
  });
}

/** Expressions in which no two rows of a select agree. `selected` are its columns. */
export function tellingRowsApart(select: OpenSelect, selected: readonly Expr[], isGrouped: boolean): Expr[] {
  if (select.spec.distinct) return selected.filter((expr) => expr.type.name !== 'json');
  if (!isGrouped) return rowIdentity(select);
  // Objects with one id on two shards are two groups.
  const keys = new ExprList(select.groupBy);
  const whole = select.bindings.filter(
    (binding) => !binding.mapper.keyGivesShard && binding.hasUsedKey((expr) => keys.has(expr)),
  );
  return [...select.groupBy, ...whole.flatMap((binding) => binding.usedToken ?? [])];
}

/** The user's order, with ties broken by `identity`. Ties run the way of the last term, so that one index can serve. */
export function totalOrder(given: readonly OrderTerm[], identity: readonly Expr[]): OrderTerm[] {
  const seen = new ExprList(given.map((term) => term.expr));
  const descending = given.at(-1)?.descending ?? false;
  const breakers = identity.filter((expr) => !seen.has(expr) && seen.add(expr) >= 0);
  return [...given, ...breakers.map((expr) => ({ ...ascending(expr), descending, nullsFirst: !descending }))];
}

/** The same in every process, unlike a fingerprint. Values are left out, since a caller may compute them anew for each page. */
function outlineOf(root: Expr): unknown[] {
  const parts: unknown[] = [];
  visit(root, {
    expr: (node) =>
      void parts.push(
        node.kind === 'column'
          ? [node.source.hint, node.name]
          : 'op' in node
            ? node.op
            : 'fn' in node
              ? node.fn
              : node.kind,
      ),
  });
  return parts;
}

/** A mark of an order, so that a cursor is not taken for another statement's. */
export function orderSignature(order: readonly OrderTerm[]): string {
  const terms = order.map(({ expr, descending, nullsFirst }) => [
    outlineOf(expr),
    typeKey(expr.type),
    descending,
    nullsFirst,
  ]);
  return crypto().createHash('sha256').update(JSON.stringify(terms)).digest('base64url').slice(0, 8);
}

function past({ expr, descending, nullsFirst }: OrderTerm, last: unknown, inclusive: boolean): Expr {
  if (last === null) return nullsFirst ? (inclusive ? TRUE : negate(isNull(expr))) : inclusive ? isNull(expr) : FALSE;
  const beyond = call(descending ? (inclusive ? 'lte' : 'lt') : inclusive ? 'gte' : 'gt', BOOLEAN, [
    expr,
    value(expr.type, last),
  ]);
  return nullsFirst || !mayBeNull(expr) ? beyond : anyOf([beyond, isNull(expr)]);
}

/** The rows that come after one with these sort keys. It starts with a plain range, which an index can seek to. */
export function afterRow(order: readonly OrderTerm[], keys: Row): Expr | undefined {
  if (order.length === 0) return FALSE;
  const ties = order.map(({ expr }, i) => (keys[i] === null ? isNull(expr) : equals(expr, value(expr.type, keys[i]))));
  const later = anyOf(order.map((term, i) => allOf([...ties.slice(0, i), past(term, keys[i], false)]) ?? TRUE));
  return order.length === 1 ? later : allOf([past(order[0], keys[0], true), later]);
}
