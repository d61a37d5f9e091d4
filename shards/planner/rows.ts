import { whyIncomparable } from '../../lib/evaluate/evaluate.js';
import { ExprList } from '../../lib/sql/fingerprint.js';
import { allOf, columnsOf, conjuncts, isCall, itemsOf, join, numbered, selectNode, TRUE } from '../../lib/sql/nodes.js';
import type { DerivedFrom, Expr, From, JoinFrom, OrderTerm, Query, Source } from '../../lib/sql/tree.js';
import { commonType } from '../../lib/sql/typing.js';
import { contains, findOwn, freeSources, isGrouped, isSliced, rewrite, windowsOf } from '../../lib/sql/walk.js';
import { BOOLEAN, UNKNOWN } from '../../lib/values/types.js';
import { hashJoin, type JoinKey } from '../operators/join.js';
import { scan } from '../operators/scan.js';
import { isLeaf, partsToFetch, wantsDatabase } from './needs.js';
import { opaqueFragments, type Spreads } from './spread.js';
import { Columns, type Planner, refusal, Stage, sortKeys } from './stage.js';

/** The rows of a FROM clause that pass some conditions. */
export interface RowsRequest {
  readonly from: From | undefined;
  readonly where: readonly Expr[];
  /** The columns of the result. */
  readonly wanted: readonly Expr[];
  /** An order that is welcome if the shards can give it. */
  readonly order?: readonly OrderTerm[];
}

export interface Rows {
  readonly stage: Stage;
  readonly isOrdered: boolean;
}

const sourcesOf = (from: From | undefined): Set<Source> => new Set(itemsOf(from).map((item) => item.source));

/** A fragment that names no column of ours may name any table's by hand. */
const isUnplaceable = (expr: Expr): boolean =>
  findOwn([expr], (node) => node.kind === 'fragment' && freeSources(node).size === 0).length > 0;
const isWithin = (expr: Expr, sources: ReadonlySet<Source>): boolean =>
  !isUnplaceable(expr) && [...freeSources(expr)].every((source) => sources.has(source));

const crossingRecursion = (): Error =>
  refusal(
    'has a recursive CTE whose rows cross shards',
    'Follow a foreign key or the shard key in its step, or keep it to one shard',
  );

/** Plans FROM and WHERE: what is stored together is joined on the shards, and the rest by the coordinator. */
export class RowPlanner {
  readonly #planner: Planner;
  readonly #spreads: Spreads;
  readonly #lock: boolean;

  constructor(planner: Planner, spreads: Spreads, lock: boolean) {
    this.#planner = planner;
    this.#spreads = spreads;
    this.#lock = lock;
  }

  plan(request: RowsRequest): Rows {
    const { from, where } = request;
    if (from === undefined || this.#spreads.ofFrom(from, where)) return this.#scan(request);
    if (from.kind === 'derived') return this.#derived(request, from);
    if (from.kind !== 'join') throw crossingRecursion();
    return from.type === 'inner' ? this.#innerJoins(request, from) : this.#join(request, from);
  }

  #scan({ from, where, wanted, order = [] }: RowsRequest): Rows {
    const spreads = this.#spreads;
    let spread = spreads.ofFrom(from, where);
    const pushed: Expr[] = [];
    const kept: Expr[] = [];
    for (const term of where) {
      const next = spreads.withConditions(spread, [term]);
      (next ? pushed : kept).push(term);
      spread = next ?? spread;
    }
    const canFetch = (expr: Expr) => spreads.withValues(spread, [expr]) !== undefined;
    const isOrdered = order.length > 0 && order.every(({ expr }) => canFetch(expr) && !whyIncomparable(expr.type));
    const fetched = partsToFetch([...wanted, ...kept], canFetch);
    const keys = isOrdered ? sortKeys(order, (expr) => fetched.add(expr)) : [];
    const exprs = fetched.exprs.length > 0 ? fetched.exprs : [TRUE];
    const query = selectNode({
      columns: numbered(exprs),
      from,
      where: allOf(pushed),
      orderBy: isOrdered ? order : [],
      lock: this.#lock,
    });
    return { stage: new Stage(this.#planner, scan(query, keys), exprs).filter(allOf(kept)).project(wanted), isOrdered };
  }

  #derived({ where, wanted }: RowsRequest, from: DerivedFrom): Rows {
    if (from.cte === 'recursive') throw crossingRecursion();
    let { query } = from;
    const kept = where.filter((term) => {
      const narrowed = pushInto(query, from, term);
      query = narrowed ?? query;
      return !narrowed;
    });
    return {
      stage: new Stage(this.#planner, this.#planner.plan(query), columnsOf(from)).filter(allOf(kept)).project(wanted),
      isOrdered: false,
    };
  }

  /** Inner joins may be done in any order, so those that can run on the shards are put together first. */
  #innerJoins(request: RowsRequest, from: JoinFrom): Rows {
    const where = [...request.where];
    const flatten = (part: From): From[] => {
      if (part.kind !== 'join' || part.type !== 'inner') return [part];
      where.push(...conjuncts(part.on));
      return [...flatten(part.left), ...flatten(part.right)];
    };
    const units = flatten(from);
    const connects = (a: From, b: From) =>
      where.some((term) =>
        [a, b].every((side) => [...freeSources(term)].some((source) => sourcesOf(side).has(source))),
      );
    const takeUnit = (test: (unit: From) => boolean) =>
      units.some(test) ? units.splice(units.findIndex(test), 1)[0] : undefined;
    let tree: From | undefined;
    while (units.length > 0) {
      const before = tree;
      let group = takeUnit((unit) => before !== undefined && connects(before, unit)) ?? (units.shift() as From);
      const fits = (unit: From) =>
        connects(group, unit) && this.#spreads.ofFrom(join('inner', group, unit, undefined), where) !== undefined;
      for (let unit = takeUnit(fits); unit; unit = takeUnit(fits)) group = join('inner', group, unit, undefined);
      tree = tree ? join('inner', tree, group, undefined) : group;
    }
    const regrouped = { ...request, from: tree, where };
    return this.#spreads.ofFrom(tree, where) ? this.#scan(regrouped) : this.#join(regrouped, tree as JoinFrom);
  }

  #join({ where, wanted, order = [] }: RowsRequest, { type, left, right, on }: JoinFrom): Rows {
    const sides = [sourcesOf(left), sourcesOf(right)];
    const matching = type === 'inner' ? [...conjuncts(on), ...where] : conjuncts(on);
    const forLeft =
      type === 'full' ? [] : (type === 'inner' ? matching : where).filter((term) => isWithin(term, sides[0]));
    const forRight =
      type === 'full'
        ? []
        : matching.filter((term) => !(type === 'inner' && forLeft.includes(term)) && isWithin(term, sides[1]));
    const after = type === 'inner' ? [] : where.filter((term) => !forLeft.includes(term));
    const between = matching.filter(
      (term) => !forRight.includes(term) && !(type === 'inner' && forLeft.includes(term)),
    );

    const pairs = new Map(
      between.flatMap((term) => [equatedSides(term, sides)].flatMap((pair) => (pair ? [[term, pair] as const] : []))),
    );
    const residual = allOf(between.filter((term) => !pairs.has(term)));
    const needed = sides.map((sources, side) => {
      const own = (expr: Expr) => isWithin(expr, sources) && freeSources(expr).size > 0;
      const isNullExtended = type === 'full' || (type === 'left' && side === 1);
      const list = new ExprList([...pairs.values()].map((pair) => pair[side]));
      partsToFetch([residual], (expr) => own(expr) && (isLeaf(expr) || wantsDatabase(expr)), list);
      // For a row without a match an expression sees NULLs, which only the coordinator can give it.
      return partsToFetch(
        [...wanted, ...after],
        (expr) => own(expr) && (isLeaf(expr) || (!isNullExtended && wantsDatabase(expr))),
        list,
      ).exprs;
    });

    const isLookedUp = type !== 'full' && this.#spreads.ofFrom(right, forRight) !== undefined;
    const columns = needed.map((exprs) => new Columns(exprs));
    const keys = Array.from(pairs, ([term, [near, far]]): JoinKey => {
      const list =
        isLookedUp && isCall(term, 'eq') && !wantsDatabase(far) ? this.#planner.places.add(UNKNOWN) : undefined;
      if (list) forRight.push({ kind: 'inList', type: BOOLEAN, args: [far], types: [near.type], list });
      return {
        left: columns[0].over(near),
        right: columns[1].over(far),
        type: commonType(near.type, far.type, 'join()'),
        place: list?.index,
      };
    });
    const leftOrder = type !== 'full' && order.every(({ expr }) => isWithin(expr, sides[0])) ? order : [];
    const leftRows = this.plan({ from: left, where: forLeft, wanted: needed[0], order: leftOrder });
    const rightRows = this.plan({ from: right, where: forRight, wanted: needed[1] });
    const both = new Columns([...needed[0], ...needed[1]]);
    const applications = both.applications([residual], this.#planner);
    const widths = [needed[0].length, needed[1].length] as const;
    const operator = hashJoin({
      type,
      left: leftRows.stage.operator,
      right: rightRows.stage.operator,
      widths,
      keys,
      applications,
      residual: residual && both.over(residual),
    });
    return {
      stage: new Stage(this.#planner, operator, [...needed[0], ...needed[1]]).filter(allOf(after)).project(wanted),
      isOrdered: leftRows.isOrdered,
    };
  }
}

/** The two sides of an equality between the left and the right of a join, in that order. */
function equatedSides(term: Expr, sides: readonly ReadonlySet<Source>[]): readonly [Expr, Expr] | undefined {
  if (!isCall(term, 'eq') && !isCall(term, 'sameShard')) return undefined;
  const [a, b] = term.args;
  if (whyIncomparable(a.type) || whyIncomparable(b.type) || freeSources(a).size === 0 || freeSources(b).size === 0)
    return undefined;
  if (isWithin(a, sides[0]) && isWithin(b, sides[1])) return [a, b];
  return isWithin(b, sides[0]) && isWithin(a, sides[1]) ? [b, a] : undefined;
}

/** The subquery with a condition on its columns moved inside, where that cannot change what it gives. */
function pushInto(query: Query, from: DerivedFrom, term: Expr): Query | undefined {
  if (query.kind === 'raw' || isUnplaceable(term) || contains(term, (node) => node.kind === 'subquery'))
    return undefined;
  if (query.kind === 'set') {
    const branches = query.branches.map((branch) => pushInto(branch, from, term));
    return branches.includes(undefined) ? undefined : { ...query, branches: branches as Query[] };
  }
  if (isSliced(query) || windowsOf(query).length > 0 || opaqueFragments(query).length > 0) return undefined;
  const labels = columnsOf(from).map(({ name }) => name);
  const inner = rewrite(term, {
    expr: (node) =>
      node.kind === 'column' && node.source === from.source ? query.columns[labels.indexOf(node.name)].expr : undefined,
  });
  if (!isGrouped(query)) return { ...query, where: allOf([query.where, inner]) };
  const isOnKeys = query.groupBy.length > 0 && findOwn([inner], (node) => node.kind === 'aggregate').length === 0;
  return isOnKeys ? { ...query, where: allOf([query.where, inner]) } : undefined;
}
