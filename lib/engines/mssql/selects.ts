import { call, itemsOf, selectAllFrom } from '../../sql/nodes.js';
import type { DerivedFrom, Expr, From, Query, SelectNode } from '../../sql/tree.js';
import { isSliced } from '../../sql/walk.js';
import { TEXT } from '../../values/types.js';
import { sortOutsideDistinct } from '../distinct.js';
import { MssqlExpressions } from './expressions.js';
import { groupByColumns } from './grouping.js';

/** The driver would read a decimal through a double. */
const exactly = (expr: Expr): Expr => (expr.type.name === 'decimal' ? call('cast', TEXT, [expr]) : expr);

/** TOP takes no offset, and FETCH no zero. */
const usesTop = ({ limit, offset }: Pick<SelectNode, 'limit' | 'offset'>): boolean =>
  limit === 0 || (limit !== undefined && offset === 0);

/** Selects in T-SQL. */
export abstract class MssqlSelects extends MssqlExpressions {
  protected override readonly recursiveWord = '';
  readonly #applied = new Set<From>();
  readonly #locked = new Set<From>();
  #recurses = false;

  /** A whole statement, with its WITH and its hint. */
  protected whole(body: () => string): string {
    this.#recurses = false;
    const text = this.withCtes(body);
    // The server would stop at 100 levels.
    return this.#recurses ? `${text} OPTION (MAXRECURSION 0)` : text;
  }

  /** A query whose rows go to the driver. */
  protected result(query: Query): string {
    if (query.kind === 'raw') return this.query(query);
    const select = query.kind === 'select' ? sortOutsideDistinct(query) : selectAllFrom(query);
    return this.#select({
      ...select,
      columns: select.columns.map(({ label, expr }) => ({ label, expr: exactly(expr) })),
    });
  }

  /** Inside a statement, ORDER BY is allowed only where it picks the rows. */
  protected override select(node: SelectNode): string {
    return this.#select(
      sortOutsideDistinct(isSliced(node) || node.orderBy.length === 0 ? node : { ...node, orderBy: [] }),
    );
  }

  #select(node: SelectNode): string {
    const { select, applied } = groupByColumns(node);
    if (applied) this.#applied.add(applied);
    if (select.lock) for (const item of itemsOf(select.from)) if (item.kind === 'table') this.#locked.add(item);
    return super.select(select);
  }

  protected override from(node: From): string {
    if (node.kind === 'join' && this.#applied.has(node.right))
      return `${this.from(node.left)} CROSS APPLY ${this.from(node.right)}`;
    return this.#locked.has(node) ? `${super.from(node)} WITH (UPDLOCK, ROWLOCK)` : super.from(node);
  }

  protected override lock(): string {
    return '';
  }

  protected override selectWord(select: SelectNode): string {
    return super.selectWord(select) + (usesTop(select) ? ` TOP (${select.limit})` : '');
  }

  protected override selectOrder(select: SelectNode): string {
    // With DISTINCT, ORDER BY may name only what is selected.
    const anyOrder = select.distinct ? 'ORDER BY 1' : 'ORDER BY (SELECT NULL)';
    return super.selectOrder(select) || (isSliced(select) && !usesTop(select) ? anyOrder : '');
  }

  protected override slice(limit: number | undefined, offset: number): string {
    if (usesTop({ limit, offset })) return '';
    return ` OFFSET ${offset} ROWS${limit === undefined ? '' : ` FETCH NEXT ${limit} ROWS ONLY`}`;
  }

  protected override cte(node: DerivedFrom): string {
    this.#recurses ||= node.cte === 'recursive';
    return super.cte(node);
  }

  /** The branches' types must be the very same. */
  protected override recursiveOutput(expr: Expr): string {
    return this.typed(this.expr(expr), expr.type);
  }
}
