import { isCall, outputsOf } from '../../lib/sql/nodes.js';
import { isSharded, type TableForeignKey } from '../../lib/sql/table.js';
import type { DerivedFrom, Expr, FromItem, Query, Source, TableFrom } from '../../lib/sql/tree.js';
import { isSliced, type Node, visit, windowsOf } from '../../lib/sql/walk.js';
import { groupBy } from '../../lib/support.js';

/** The column of a sharded table that an expression shows. Without a name it is the table's shard id. */
export interface Origin {
  readonly from: TableFrom;
  readonly name: string | undefined;
  /** Leaving out rows of the table by this column changes none of the rows that show other values. */
  readonly isFilterable: boolean;
  /** Inside a recursive step: later rounds show this table's column instead. */
  readonly successor?: TableFrom;
}

/** Follows columns through subqueries to the tables that they come from, and knows which rows are stored together. */
export class Lineage {
  readonly items = new Map<Source, FromItem>();
  /** False when a chooser places objects by more than their keys. */
  readonly trustsKeys: boolean;
  readonly #recursions = new Map<Source, DerivedFrom>();

  constructor(root: Node, trustsKeys: boolean) {
    this.trustsKeys = trustsKeys;
    visit(root, {
      from: (from) => {
        if (from.kind !== 'join') this.items.set(from.source, from);
        if (from.kind !== 'derived' || from.cte !== 'recursive') return;
        visit(from.query, {
          from: (inner) => void (inner.kind === 'recursion' && this.#recursions.set(inner.source, from)),
        });
      },
    });
  }

  /** One origin for each branch of the set operations on the way; undefined for a branch that shows something else. */
  originsOf(expr: Expr): (Origin | undefined)[] {
    if (expr.kind !== 'column' && expr.kind !== 'shardId') return [undefined];
    const item = this.items.get(expr.source);
    const name = expr.kind === 'column' ? expr.name : undefined;
    if (item?.kind === 'table') return [isSharded(item.table) ? { from: item, name, isFilterable: true } : undefined];
    const cte = item?.kind === 'recursion' ? this.#recursions.get(item.source) : item;
    if (cte?.kind !== 'derived' || name === undefined) return [undefined];
    const index = outputsOf(cte.query).findIndex(({ label }) => label === name);
    if (cte.cte !== 'recursive' || cte.query.kind !== 'set') return this.outputOrigins(cte.query, index);
    const [base, step] = cte.query.branches;
    const later = step.kind === 'select' ? step.columns[index].expr : undefined;
    const successor = later?.kind === 'column' ? this.items.get(later.source) : undefined;
    const [first, ...more] = this.outputOrigins(base, index);
    if (
      !first ||
      more.length > 0 ||
      successor?.kind !== 'table' ||
      successor.table !== first.from.table ||
      later?.kind !== 'column' ||
      later.name !== first.name
    )
      return [undefined];
    const origin = { ...first, isFilterable: false };
    return item === cte ? [origin, { ...origin, from: successor }] : [{ ...origin, successor }];
  }

  outputOrigins(query: Query, index: number): (Origin | undefined)[] {
    if (query.kind === 'set') return query.branches.flatMap((branch) => this.outputOrigins(branch, index));
    if (query.kind === 'raw') return [undefined];
    const origins = this.originsOf(query.columns[index].expr);
    const seesOtherRows =
      isSliced(query) ||
      windowsOf(query).length > 0 ||
      query.columns.some(({ expr }) => expr.kind === 'fragment' && !expr.perRow);
    return seesOtherRows ? origins.map((origin) => origin && { ...origin, isFilterable: false }) : origins;
  }

  isShardKey({ from: { table }, name }: Origin): boolean {
    return this.trustsKeys && table.placement.kind === 'key' && table.placement.column.name === name;
  }

  /** The pairs of origins that conditions make equal. */
  equalities(terms: readonly Expr[]): Equality[] {
    return terms.flatMap((term) =>
      isCall(term, 'eq') ? this.equate(this.originsOf(term.args[0]), this.originsOf(term.args[1])) : [],
    );
  }

  equate(left: readonly (Origin | undefined)[], right: readonly (Origin | undefined)[]): Equality[] {
    const isWhole = (origins: readonly (Origin | undefined)[]) => !origins.includes(undefined);
    const [a, b] = [left, right].map((origins) => ({
      origins: origins.filter((origin) => origin !== undefined),
      isWhole: isWhole(origins),
    }));
    return a.origins.length > 0 && b.origins.length > 0
      ? [
          { a, b },
          { a: b, b: a },
        ]
      : [];
  }

  /** The pairs of sides whose rows, when the equalities hold, are on one shard. Each pair comes in both directions. */
  links(equalities: readonly Equality[]): Equality[] {
    const sideKey = ({ origins }: Side) => origins.map(({ from }) => from.source.id).join();
    const groups = groupBy(equalities, ({ a, b }) => `${sideKey(a)}/${sideKey(b)}`);
    return [...groups.values()].flatMap((group) => {
      const [{ a, b }] = group;
      const holds = a.origins.every((_, i) =>
        b.origins.every((__, k) =>
          this.#together(group.map((equality) => [equality.a.origins[i], equality.b.origins[k]])),
        ),
      );
      const merge = (side: Side, pick: (equality: Equality) => Side): Side => ({
        isWhole: group.every((equality) => pick(equality).isWhole),
        origins: side.origins.map((origin, i) => ({
          ...origin,
          isFilterable: group.every((equality) => pick(equality).origins[i].isFilterable),
        })),
      });
      return holds ? [{ a: merge(a, (equality) => equality.a), b: merge(b, (equality) => equality.b) }] : [];
    });
  }

  #together(pairs: readonly (readonly [Origin, Origin])[]): boolean {
    const [[{ from: a }, { from: b }]] = pairs;
    if (pairs.some(([x, y]) => (x.successor && x.successor !== y.from) || (y.successor && y.successor !== x.from)))
      return false;
    const keyType = ({ table }: TableFrom) =>
      table.placement.kind === 'key' ? table.placement.column.type.name : undefined;
    if (
      pairs.some(
        ([x, y]) =>
          (x.name === undefined && y.name === undefined) ||
          (this.isShardKey(x) && this.isShardKey(y) && keyType(a) === keyType(b)),
      )
    )
      return true;
    const match = (left: TableForeignKey['columns'], right: TableForeignKey['columns']) =>
      left.every((column, i) => pairs.some(([x, y]) => x.name === column.name && y.name === right[i].name));
    const keysOf = ({ table }: TableFrom) =>
      table.foreignKeys.filter((key) => !key.crossShard && isSharded(key.target));
    return (
      keysOf(a).some((key) => key.target === b.table && match(key.columns, key.targetColumns)) ||
      keysOf(b).some((key) => key.target === a.table && match(key.targetColumns, key.columns)) ||
      keysOf(a).some((key) => keysOf(b).some((other) => isSameTarget(key, other) && match(key.columns, other.columns)))
    );
  }
}

/** Two children of one parent are where the parent is. */
function isSameTarget(a: TableForeignKey, b: TableForeignKey): boolean {
  return (
    a.target === b.target &&
    a.targetColumns.length === b.targetColumns.length &&
    a.targetColumns.every((column, i) => column === b.targetColumns[i])
  );
}

/** One side of an equality. It is whole when every row that it can come from has an origin. */
export interface Side {
  readonly origins: readonly Origin[];
  readonly isWhole: boolean;
}

export interface Equality {
  readonly a: Side;
  readonly b: Side;
}
