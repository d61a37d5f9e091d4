import { conjuncts, itemsOf } from '../../lib/sql/nodes.js';
import { isSharded } from '../../lib/sql/table.js';
import type { Expr, From, Query, SelectNode, TableFrom } from '../../lib/sql/tree.js';
import { isGrouped, visit } from '../../lib/sql/walk.js';
import { getOrCreate } from '../../lib/support.js';
import { type Equality, Lineage } from './lineage.js';
import { allRoutes, type Route, routeOf } from './routes.js';

/** What a statement's conditions say about where each of its tables' rows can be. */
export interface Constraints {
  readonly sharded: readonly TableFrom[];
  readonly hasHomeTable: boolean;
  readonly hasReplicatedTable: boolean;
  readonly hasRawSql: boolean;
  readonly locks: boolean;
  readonly routes: ReadonlyMap<TableFrom, Route | undefined>;
  /** A row of `table` matters only beside a row of one of `sources`, which is on the same shard. */
  readonly ties: readonly { readonly table: TableFrom; readonly sources: readonly TableFrom[] }[];
}

export type Inventory = Omit<Constraints, 'routes' | 'ties'>;

export function inventoryOf(query: Query): Inventory {
  const found = {
    sharded: [] as TableFrom[],
    hasHomeTable: false,
    hasReplicatedTable: false,
    hasRawSql: false,
    locks: false,
  };
  visit(query, {
    from(from) {
      if (from.kind !== 'table') return;
      if (isSharded(from.table)) found.sharded.push(from);
      else if (from.table.placement.kind === 'home') found.hasHomeTable = true;
      else found.hasReplicatedTable = true;
    },
    query(node) {
      if (node.kind === 'raw') found.hasRawSql = true;
      else if (node.kind === 'select' && node.lock) found.locks = true;
    },
  });
  return found;
}

class Collector {
  readonly routes = new Map<TableFrom, (Route | undefined)[]>();
  readonly ties: Constraints['ties'][number][] = [];
  readonly #lineage: Lineage;

  constructor(lineage: Lineage) {
    this.#lineage = lineage;
  }

  select(select: SelectNode): void {
    if (select.from) this.#from(select.from);
    this.#condition(select.where, select.from);
    if (select.having) this.#condition(select.having, select.from);
  }

  /** An inner join's ON holds for both sides, a left join's only narrows the right, and a full join's neither. */
  #from(from: From): void {
    if (from.kind !== 'join') return;
    this.#from(from.left);
    this.#from(from.right);
    if (from.type !== 'full') this.#condition(from.on, from.type === 'inner' ? from : from.right);
  }

  #tablesUnder(from: From | undefined): Set<TableFrom> {
    const tables = new Set<TableFrom>();
    const enter = (query: Query) => {
      if (query.kind === 'set') query.branches.forEach(enter);
      else if (query.kind === 'select') collect(query.from);
    };
    const collect = (part: From | undefined) => {
      for (const item of itemsOf(part)) {
        if (item.kind === 'table' && isSharded(item.table)) tables.add(item);
        else if (item.kind === 'derived') enter(item.query);
      }
    };
    collect(from);
    return tables;
  }

  /** Narrows the tables under `narrowed` by a condition that all their rows that matter must pass. */
  #condition(condition: Expr | undefined, narrowed: From | undefined): void {
    if (!condition) return;
    const lineage = this.#lineage;
    const tables = this.#tablesUnder(narrowed);
    for (const table of tables) {
      const { placement } = table.table;
      const route = routeOf(condition, (expr) => {
        const origin = lineage.originsOf(expr).find((candidate) => candidate?.from === table && candidate.isFilterable);
        if (origin && origin.name === undefined) return 'shardId';
        return origin && placement.kind === 'key' && lineage.isShardKey(origin) ? placement.column.type : undefined;
      });
      if (route) getOrCreate(this.routes, table, () => []).push(route);
    }
    const terms = conjuncts(condition);
    this.#tie(lineage.equalities(terms), tables);
    for (const term of terms)
      if (term.kind === 'subquery' && term.mode !== 'scalar')
        this.#semiJoin(term.query, term.mode === 'in' ? term.args : [], tables);
  }

  /** A row that passes EXISTS or IN has a partner in the subquery. */
  #semiJoin(query: Query, args: readonly Expr[], tables: ReadonlySet<TableFrom>): void {
    const lineage = this.#lineage;
    const compared = args.flatMap((arg, i) => lineage.equate(lineage.originsOf(arg), lineage.outputOrigins(query, i)));
    this.#tie(compared, new Set([...tables, ...(query.kind === 'select' ? this.#tablesUnder(query.from) : [])]));
    if (
      query.kind !== 'select' ||
      (isGrouped(query) && query.groupBy.length === 0) ||
      query.columns.some(({ expr }) => expr.kind === 'fragment')
    )
      return;
    this.#tie(lineage.equalities(conjuncts(query.where)), tables);
  }

  #tie(equalities: readonly Equality[], tables: ReadonlySet<TableFrom>): void {
    for (const { a, b } of equalities.length > 0 ? this.#lineage.links(equalities) : []) {
      if (!a.isWhole) continue;
      for (const { from, isFilterable } of b.origins)
        if (isFilterable && tables.has(from))
          this.ties.push({ table: from, sources: a.origins.map((origin) => origin.from) });
    }
  }
}

export function constraintsOf(query: Query, inventory: Inventory, trustsKeys: boolean): Constraints {
  const collector = new Collector(new Lineage(query, trustsKeys));
  visit(query, { query: (node) => void (node.kind === 'select' && collector.select(node)) });
  return {
    ...inventory,
    routes: new Map(inventory.sharded.map((table) => [table, allRoutes(collector.routes.get(table) ?? [])])),
    ties: collector.ties,
  };
}
