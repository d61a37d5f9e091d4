import { InvalidStatementError } from '../../errors.js';
import { getOrCreate, present } from '../../support.js';
import { fingerprint } from '../fingerprint.js';
import { NameSet } from '../names.js';
import { columnsOf, derivedFrom, itemsOf, outputsOf, rowsOfList, selectAllFrom } from '../nodes.js';
import type { Table } from '../table.js';
import type {
  DerivedFrom,
  Expr,
  FragmentNode,
  From,
  FromItem,
  JoinFrom,
  Query,
  SelectNode,
  SetNode,
  Source,
  SubqueryNode,
} from '../tree.js';
import { isSliced } from '../walk.js';
import { ExpressionCompiler, isConstant } from './expressions.js';

const SET_WORDS = { union: 'UNION', unionAll: 'UNION ALL', intersect: 'INTERSECT', except: 'EXCEPT' } as const;
const JOIN_WORDS = { inner: 'JOIN', left: 'LEFT JOIN', full: 'FULL JOIN' } as const;

/** Standard SQL for selects. */
export abstract class QueryCompiler extends ExpressionCompiler {
  readonly #names = new NameSet();
  readonly #sourceNames = new Map<Source, string>();
  #cteNames: Map<string, string> | undefined;
  #definitions: string[] = [];
  #isRecursive = false;
  #currentCte = '';
  readonly #recursiveBranches = new Set<Query>();

  protected tableName(table: Table): string {
    return this.quote(table.name);
  }

  protected sourceName(source: Source): string {
    const name = this.#sourceNames.get(source);
    if (name === undefined)
      throw new InvalidStatementError(`A column of ${source.hint} is used where that table is not in FROM.`);
    return name;
  }

  protected nameSource(source: Source, name: string): void {
    this.#sourceNames.set(source, name);
  }

  protected declare(item: FromItem): void {
    const { hint } = item.source;
    this.nameSource(
      item.source,
      this.quote(item.kind === 'table' ? this.#names.claim(hint) : this.#names.claimNumbered(hint)),
    );
  }

  /** Puts the WITH clause for the CTEs that `body` meets in front of it. */
  protected withCtes(body: () => string): string {
    const outer = [this.#definitions, this.#isRecursive, this.#cteNames] as const;
    [this.#definitions, this.#isRecursive, this.#cteNames] = [[], false, undefined];
    const text = body();
    const head =
      this.#definitions.length === 0
        ? ''
        : `WITH ${this.#isRecursive ? this.recursiveWord : ''}${this.#definitions.join(', ')} `;
    [this.#definitions, this.#isRecursive, this.#cteNames] = outer;
    return head + text;
  }

  protected query(node: Query): string {
    if (node.kind === 'raw') return this.fragment(node.fragment as FragmentNode);
    return node.kind === 'select' ? this.select(node) : this.#setOperation(node);
  }

  protected select(node: SelectNode): string {
    const isRecursiveBranch = this.#recursiveBranches.has(node);
    for (const item of itemsOf(node.from)) this.declare(item);
    const from = node.from && this.from(node.from);
    const columns = node.columns.map(({ label, expr }) => {
      const text = isRecursiveBranch ? this.recursiveOutput(expr) : this.expr(expr);
      return expr.kind === 'column' && expr.name === label && !isRecursiveBranch
        ? text
        : `${text} AS ${this.quote(label)}`;
    });
    let text = `${this.selectWord(node)} ${columns.join(', ')}`;
    text += from ? ` FROM ${from}` : this.noFrom;
    if (node.where) text += ` WHERE ${this.condition(node.where)}`;
    if (node.groupBy.length > 0) text += ` GROUP BY ${this.#groupKeys(node.groupBy)}`;
    if (node.having) text += ` HAVING ${this.having(node, node.having)}`;
    const order = this.selectOrder(node);
    if (order) text += ` ${order}`;
    if (isSliced(node)) text += this.slice(node.limit, node.offset);
    return node.lock ? text + this.lock(node) : text;
  }

  protected readonly noFrom: string = '';
  protected readonly recursiveWord: string = 'RECURSIVE ';

  protected selectWord(select: SelectNode): string {
    return select.distinct ? 'SELECT DISTINCT' : 'SELECT';
  }

  protected selectOrder(select: SelectNode): string {
    return this.orderBy(select.orderBy);
  }

  protected recursiveOutput(expr: Expr): string {
    return this.expr(expr);
  }

  /** A bare constant would be read as a position, so one that must stay is wrapped. */
  #groupKeys(keys: readonly Expr[]): string {
    const varying = keys.filter((key) => !isConstant(key));
    return varying.length > 0 ? varying.map((key) => this.expr(key)).join(', ') : 'abs(1)';
  }

  protected having(_select: SelectNode, condition: Expr): string {
    return this.condition(condition);
  }

  /** Limits are checked whole numbers, and go in as text because not every server binds them. */
  protected slice(limit: number | undefined, offset: number): string {
    return ` LIMIT ${limit ?? Number.MAX_SAFE_INTEGER}${offset > 0 ? ` OFFSET ${offset}` : ''}`;
  }

  protected lock(_select: SelectNode): string {
    return ' FOR UPDATE';
  }

  #setOperation(node: SetNode): string {
    const isPlain = (branch: Query) =>
      branch.kind === 'select' && branch.orderBy.length === 0 && !isSliced(branch) && !branch.lock;
    return node.branches
      .map((branch) => (isPlain(branch) ? this.query(branch) : this.enclosedBranch(branch)))
      .join(` ${SET_WORDS[node.op]} `);
  }

  protected enclosedBranch(branch: Query): string {
    return this.select(selectAllFrom(branch));
  }

  protected from(node: From): string {
    if (node.kind === 'join') return this.#join(node);
    const name = this.sourceName(node.source);
    switch (node.kind) {
      case 'table':
        return name === this.quote(node.table.name)
          ? this.tableName(node.table)
          : `${this.tableName(node.table)} AS ${name}`;
      case 'derived':
        return `${node.cte ? this.cte(node) : `(${this.query(node.query)})`} AS ${name}`;
      case 'recursion':
        return `${this.#currentCte} AS ${name}`;
      case 'rows':
        return `(${this.packedRows(node.types, rowsOfList(node.list))}) AS ${name}`;
    }
  }

  #join(node: JoinFrom): string {
    const left = this.from(node.left);
    const right = node.right.kind === 'join' ? `(${this.from(node.right)})` : this.from(node.right);
    return `${left} ${JOIN_WORDS[node.type]} ${right} ON ${node.on ? this.condition(node.on) : '1 = 1'}`;
  }

  /** The name of a CTE, which is defined once however often it is read. */
  protected cte(node: DerivedFrom): string {
    this.#cteNames ??= new Map();
    return getOrCreate(this.#cteNames, fingerprint(node.query), () => {
      const name = this.quote(this.#names.claimNumbered('shardwise_cte'));
      const outer = this.#currentCte;
      if (node.cte === 'recursive') [this.#currentCte, this.#isRecursive] = [name, true];
      if (node.cte === 'recursive' && node.query.kind === 'set')
        for (const branch of node.query.branches) this.#recursiveBranches.add(branch);
      const body = this.query(node.query);
      this.#currentCte = outer;
      this.#definitions.push(`${name} AS (${body})`);
      return name;
    });
  }

  protected subquery(node: SubqueryNode): string {
    if (node.mode === 'scalar') return `(${this.query(node.query)})`;
    // SQLite drops a DISTINCT right under EXISTS, although an offset counts on it.
    const skipsRows = node.query.kind === 'select' && node.query.offset > 0;
    if (node.mode === 'exists') return `EXISTS (${this.query(skipsRows ? selectAllFrom(node.query) : node.query)})`;
    const types = outputsOf(node.query).map((output) => output.type);
    return `${this.row(node.args.map((arg, i) => this.comparand(arg, present(types[i]))))} IN (${this.membersOf(node)})`;
  }

  /** The select on the right of IN. */
  protected membersOf(node: SubqueryNode): string {
    return this.query(node.query);
  }

  /** A select over a query, of SQL made from the query's columns. */
  protected selectOver(query: Query, project: (columns: readonly Expr[]) => string): string {
    const from = derivedFrom(query);
    this.declare(from);
    return `SELECT ${project(columnsOf(from))} FROM ${this.from(from)}`;
  }
}
