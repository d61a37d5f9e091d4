import { ExprList } from '../../lib/sql/fingerprint.js';
import { conjuncts, mayBeNull } from '../../lib/sql/nodes.js';
import { subqueriesIn } from '../../lib/sql/subqueries.js';
import { isSharded } from '../../lib/sql/table.js';
import type { Expr, FragmentNode, From, Query, SelectNode, SubqueryNode, TableFrom } from '../../lib/sql/tree.js';
import { findOwn, isGrouped, isSliced, outputExprs, visit, windowsOf } from '../../lib/sql/walk.js';
import type { Equality, Lineage } from '../routing/lineage.js';
import { type Abilities, isBeyond, outlastsDistinctAggregate } from './abilities.js';

/**
 * Where something can run as it is. Any one shard answers for `everywhere`, the home shard for `home`, and for
 * `partitioned` each shard gives its own part. Undefined: no shard can.
 */
export type Spread =
  | { readonly kind: 'everywhere' | 'home' }
  | { readonly kind: 'partitioned'; readonly tables: ReadonlySet<TableFrom> }
  | undefined;

const EVERYWHERE: Spread = { kind: 'everywhere' };
const HOME: Spread = { kind: 'home' };

const isNumeral = ({ parts }: FragmentNode): boolean =>
  parts.every((part) => typeof part === 'string' && /^[\d\s.]*$/.test(part));

/** Raw SQL among a select's outputs may aggregate or look at other rows, unless the user says that it does not. */
export function opaqueFragments(select: SelectNode): FragmentNode[] {
  const keys = new ExprList(select.groupBy);
  const isOpaque = (node: Expr): node is FragmentNode => node.kind === 'fragment' && !node.perRow && !isNumeral(node);
  return findOwn(outputExprs(select), (node) => node.kind === 'aggregate' || keys.has(node) || isOpaque(node))
    .filter((node) => !keys.has(node))
    .filter(isOpaque);
}

function combine(
  a: Spread,
  b: Spread,
  areTogether: (a: ReadonlySet<TableFrom>, b: ReadonlySet<TableFrom>) => boolean,
): Spread {
  if (!a || !b) return undefined;
  if (a.kind === 'everywhere' || b.kind === 'everywhere') return a.kind === 'everywhere' ? b : a;
  if (a.kind !== 'partitioned' || b.kind !== 'partitioned') return a.kind === b.kind ? a : undefined;
  return areTogether(a.tables, b.tables)
    ? { kind: 'partitioned', tables: new Set([...a.tables, ...b.tables]) }
    : undefined;
}

/** Decides what can be sent to the shards. It looks at the shape of a statement, and never at its values. */
export class Spreads {
  readonly #lineage: Lineage;
  readonly #abilities: Abilities;
  /** The spread of the first branch of the recursive CTE whose step is being looked at. */
  #recursion: Spread;

  constructor(lineage: Lineage, abilities: Abilities) {
    this.#lineage = lineage;
    this.#abilities = abilities;
  }

  #linked(equalities: readonly Equality[]): (a: ReadonlySet<TableFrom>, b: ReadonlySet<TableFrom>) => boolean {
    const isIn = (side: Equality['a'], tables: ReadonlySet<TableFrom>) =>
      side.isWhole && side.origins.every(({ from }) => tables.has(from));
    return (left, right) => this.#lineage.links(equalities).some(({ a, b }) => isIn(a, left) && isIn(b, right));
  }

  /** `where` are conditions that every row of the result passes. */
  ofFrom(from: From | undefined, where: readonly Expr[] = []): Spread {
    if (from === undefined || from.kind === 'rows') return EVERYWHERE;
    if (from.kind === 'table')
      return isSharded(from.table)
        ? { kind: 'partitioned', tables: new Set([from]) }
        : from.table.placement.kind === 'home'
          ? HOME
          : EVERYWHERE;
    if (from.kind === 'recursion') return this.#recursion;
    if (from.kind === 'derived')
      return from.cte === 'recursive' ? this.#ofRecursive(from.query) : this.ofQuery(from.query);
    if (isBeyond(from, this.#abilities)) return undefined;
    const { type, on } = from;
    const terms = type === 'inner' ? [...conjuncts(on), ...where] : conjuncts(on);
    const left = this.ofFrom(from.left, type === 'inner' ? terms : type === 'left' ? where : []);
    const right = this.ofFrom(from.right, type === 'inner' ? terms : []);
    // Each shard would keep its own copy of a replicated row that has no match there.
    if (type !== 'inner' && left?.kind === 'everywhere' && right?.kind === 'partitioned') return undefined;
    if (type === 'full' && right?.kind === 'everywhere' && left?.kind === 'partitioned') return undefined;
    return this.withConditions(combine(left, right, this.#linked(this.#lineage.equalities(terms))), conjuncts(on));
  }

  #ofRecursive(query: Query): Spread {
    if (query.kind !== 'set') return undefined;
    const outer = this.#recursion;
    const base = this.ofQuery(query.branches[0]);
    this.#recursion = base;
    const step = base && this.ofQuery(query.branches[1]);
    this.#recursion = outer;
    return step?.kind === 'partitioned' && base?.kind !== 'partitioned' ? undefined : step;
  }

  /** The spread of rows once conditions have been applied to them on the shards. */
  withConditions(spread: Spread, terms: readonly Expr[]): Spread {
    return terms.reduce(
      (current, term) =>
        subqueriesIn([term]).reduce((so, node) => this.#withSubquery(so, node, node === term), current),
      spread,
    );
  }

  /** The spread of rows once expressions have been computed for them on the shards. */
  withValues(spread: Spread, exprs: readonly (Expr | undefined)[]): Spread {
    return subqueriesIn(exprs).reduce((current, node) => this.#withSubquery(current, node, false), spread);
  }

  /** `onlyTruthCounts`: it stands alone in a WHERE or ON, where NULL and false are the same. */
  #withSubquery(outer: Spread, node: SubqueryNode, onlyTruthCounts: boolean): Spread {
    if (!outer || isBeyond(node, this.#abilities)) return undefined;
    const alone = this.#ofTables(node.query);
    if (alone) return combine(outer, alone, () => false);
    if (outer.kind !== 'partitioned') return undefined;
    if (this.#staysWithRow(node.query, outer.tables)) return outer;
    // Only equal values matter to IN, and those are on this shard. A NULL, or any row at all, may be on another.
    const { query, args } = node;
    const hasNoNull = query.kind === 'select' && ![...args, ...query.columns.map(({ expr }) => expr)].some(mayBeNull);
    if (node.mode !== 'in' || !(onlyTruthCounts || hasNoNull)) return undefined;
    const lineage = this.#lineage;
    const inner = this.ofQuery(query);
    const compared = args.flatMap((arg, i) => lineage.equate(lineage.originsOf(arg), lineage.outputOrigins(query, i)));
    return inner?.kind === 'partitioned' && this.#linked(compared)(outer.tables, inner.tables) ? outer : undefined;
  }

  /** The spread of a query that reads no sharded table. */
  #ofTables(query: Query): Spread {
    let spread: Spread = EVERYWHERE;
    visit(query, {
      from(from) {
        if (from.kind === 'table' && isSharded(from.table)) spread = undefined;
        else if (from.kind === 'table' && from.table.placement.kind === 'home') spread &&= HOME;
      },
      query(node) {
        if (node.kind === 'raw') spread = undefined;
      },
    });
    return spread;
  }

  /** Whether all the rows that a subquery reads for an outer row are on that row's shard. */
  #staysWithRow(query: Query, anchors: ReadonlySet<TableFrom>): boolean {
    if (query.kind !== 'select')
      return query.kind === 'set' && query.branches.every((branch) => this.#staysWithRow(branch, anchors));
    const terms = conjuncts(query.where);
    const own = this.ofFrom(query.from, terms);
    const all = combine({ kind: 'partitioned', tables: anchors }, own, this.#linked(this.#lineage.equalities(terms)));
    return this.withValues(this.withConditions(all, terms), [...query.groupBy, ...outputExprs(query)]) !== undefined;
  }

  /** Whether rows that agree in these expressions are on one shard. */
  places(exprs: readonly Expr[]): boolean {
    return exprs.some((expr) => {
      if (mayBeNull(expr)) return false;
      const [origin, ...others] = this.#lineage.originsOf(expr);
      return (
        origin !== undefined && others.length === 0 && (origin.name === undefined || this.#lineage.isShardKey(origin))
      );
    });
  }

  /** The spread of a select's rows before grouping. */
  ofRows({ from, where }: SelectNode): Spread {
    return this.withConditions(this.ofFrom(from, conjuncts(where)), conjuncts(where));
  }

  hasLocalGroups(select: SelectNode): boolean {
    return !isGrouped(select) || this.places(select.groupBy);
  }

  hasLocalWindows(select: SelectNode): boolean {
    return windowsOf(select).every((window) => this.places(window.partitionBy));
  }

  /** Whether every engine can be trusted with the select's aggregates. */
  canGroup(select: SelectNode): boolean {
    return this.#abilities.anySubquery || !outlastsDistinctAggregate(select);
  }

  /** For `partitioned`, the shards' results need only be appended. The order is not kept. */
  ofQuery(query: Query): Spread {
    if (query.kind === 'raw') return undefined;
    if (query.kind === 'set') {
      const branches = query.branches.map((branch) => this.ofQuery(branch));
      if (!branches.some((branch) => branch?.kind === 'partitioned'))
        return branches.reduce((a, b) => combine(a, b, () => false));
      // A branch that every shard answers in full would come once from each.
      return query.op === 'unionAll' && branches.every((branch) => branch?.kind === 'partitioned')
        ? branches.reduce<Spread>((a, b) => combine(a, b, () => true), EVERYWHERE)
        : undefined;
    }
    const spread = this.withValues(this.ofRows(query), [...query.groupBy, ...outputExprs(query)]);
    if (!this.canGroup(query)) return undefined;
    if (spread?.kind !== 'partitioned') return spread;
    const isLocal =
      this.hasLocalGroups(query) &&
      this.hasLocalWindows(query) &&
      (!query.distinct || this.places(query.columns.map(({ expr }) => expr)));
    return isLocal && !isSliced(query) && opaqueFragments(query).length === 0 ? spread : undefined;
  }
}
