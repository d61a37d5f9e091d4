import { LimitExceededError } from '../errors.js';
import type { Expr, From, ListNode, OrderTerm, Query, SelectNode, Source } from './tree.js';

/** How deep expressions may nest. Every engine's parser takes this much. */
export const MAX_EXPRESSION_DEPTH = 200;

export function tooDeep(what: string, limit: number): LimitExceededError {
  return new LimitExceededError(
    `The statement nests ${what} more than ${limit} deep. Flatten it: and(), or() and in() take any number of terms.`,
  );
}

/** Each callback may give a replacement, which is then not entered, or undefined to go on into the node. */
export interface Visitor {
  expr?(node: Expr): Expr | undefined;
  from?(node: From): From | undefined;
  query?(node: Query): Query | undefined;
}

function mapList<T>(items: readonly T[], change: (item: T) => T): readonly T[] {
  let changed: T[] | undefined;
  for (let i = 0; i < items.length; i++) {
    const item = change(items[i]);
    if (item !== items[i]) {
      changed ??= items.slice();
      changed[i] = item;
    }
  }
  return changed ?? items;
}

function withParts<T extends object>(node: T, parts: Partial<T>): T {
  for (const key in parts) if (parts[key] !== node[key]) return { ...node, ...parts };
  return node;
}

/** The one walker: it knows every child of every node, and keeps the nodes that it does not change. */
export class Walker {
  readonly #visitor: Visitor;
  #depth = 0;

  constructor(visitor: Visitor) {
    this.#visitor = visitor;
  }

  readonly expr = (node: Expr): Expr => this.#visitor.expr?.(node) ?? this.children(node);

  children(node: Expr): Expr {
    if (!('args' in node)) return node;
    // Resolving and planning add levels of their own, so the walker allows more than a user may write.
    if (++this.#depth > MAX_EXPRESSION_DEPTH * 4) throw tooDeep('expressions', MAX_EXPRESSION_DEPTH);
    const args = mapList(node.args, this.expr);
    let result: Expr;
    if (node.kind === 'subquery') result = withParts(node, { args, query: this.query(node.query) });
    else if (node.kind === 'inList') result = withParts(node, { args, list: this.expr(node.list) as ListNode });
    else if (node.kind === 'window') {
      result = withParts(node, {
        args,
        partitionBy: mapList(node.partitionBy, this.expr),
        orderBy: this.#order(node.orderBy),
      });
    } else result = args === node.args ? node : { ...node, args };
    this.#depth--;
    return result;
  }

  from(node: From): From {
    const replacement = this.#visitor.from?.(node);
    if (replacement) return replacement;
    switch (node.kind) {
      case 'join':
        return withParts(node, {
          left: this.from(node.left),
          right: this.from(node.right),
          on: node.on && this.expr(node.on),
        });
      case 'derived':
        return withParts(node, { query: this.query(node.query) });
      case 'rows':
        return withParts(node, { list: this.expr(node.list) as ListNode });
      case 'table':
      case 'recursion':
        return node;
    }
  }

  readonly query = (node: Query): Query => {
    const replacement = this.#visitor.query?.(node);
    if (replacement) return replacement;
    if (node.kind === 'set') return withParts(node, { branches: mapList(node.branches, this.query) });
    return node.kind === 'raw' ? withParts(node, { fragment: this.expr(node.fragment) }) : this.select(node);
  };

  select(node: SelectNode): SelectNode {
    return withParts(node, {
      from: node.from && this.from(node.from),
      columns: mapList(node.columns, (output) => withParts(output, { expr: this.expr(output.expr) })),
      where: node.where && this.expr(node.where),
      groupBy: mapList(node.groupBy, this.expr),
      having: node.having && this.expr(node.having),
      orderBy: this.#order(node.orderBy),
    });
  }

  #order(terms: readonly OrderTerm[]): readonly OrderTerm[] {
    return mapList(terms, (term) => withParts(term, { expr: this.expr(term.expr) }));
  }
}

export type Node = Expr | From | Query;

export function rewrite<T extends Node>(
  node: T,
  visitor: Visitor,
): T extends Expr ? Expr : T extends From ? From : Query;
export function rewrite(node: Node, visitor: Visitor): Node {
  const walker = new Walker(visitor);
  switch (node.kind) {
    case 'select':
    case 'set':
    case 'raw':
      return walker.query(node);
    case 'table':
    case 'derived':
    case 'recursion':
    case 'rows':
    case 'join':
      return walker.from(node);
    default:
      return walker.expr(node);
  }
}

/** Calls back for every node, those of subqueries included. */
export function visit(
  node: Node,
  on: { expr?(node: Expr): void; from?(node: From): void; query?(node: Query): void },
): void {
  rewrite(node, {
    expr: (expr) => void on.expr?.(expr),
    from: (from) => void on.from?.(from),
    query: (query) => void on.query?.(query),
  });
}

/** The outermost nodes that pass the test, in the expressions' own select: subqueries are not entered. */
export function findOwn<T extends Expr>(exprs: readonly (Expr | undefined)[], test: (node: Expr) => node is T): T[];
export function findOwn(exprs: readonly (Expr | undefined)[], test: (node: Expr) => boolean): Expr[];
export function findOwn(exprs: readonly (Expr | undefined)[], test: (node: Expr) => boolean): Expr[] {
  const found: Expr[] = [];
  const walker = new Walker({
    expr(node) {
      if (!test(node)) return undefined;
      found.push(node);
      return node;
    },
    query: (node) => node,
  });
  for (const expr of exprs) if (expr) walker.expr(expr);
  return found;
}

export function contains(node: Node, test: (node: Expr) => boolean): boolean {
  let found = false;
  rewrite(node, {
    expr(expr) {
      found ||= test(expr);
      return found ? expr : undefined;
    },
  });
  return found;
}

/** The columns and shard ids that a node takes from sources outside itself. */
export function freeColumns(node: Node): (Expr & { readonly source: Source })[] {
  const bound = new Set<Source>();
  const used: (Expr & { readonly source: Source })[] = [];
  visit(node, {
    expr(expr) {
      if (expr.kind === 'column' || expr.kind === 'shardId') used.push(expr);
    },
    from(from) {
      if (from.kind !== 'join') bound.add(from.source);
    },
  });
  return bound.size === 0 ? used : used.filter((expr) => !bound.has(expr.source));
}

export function freeSources(node: Node): Set<Source> {
  return new Set(freeColumns(node).map((expr) => expr.source));
}

/** The expressions of a select that are computed after grouping. */
export function outputExprs(select: SelectNode): Expr[] {
  const exprs = select.columns.map((output) => output.expr);
  if (select.having) exprs.push(select.having);
  for (const term of select.orderBy) exprs.push(term.expr);
  return exprs;
}

export const aggregatesOf = (select: SelectNode) => findOwn(outputExprs(select), (node) => node.kind === 'aggregate');
export const windowsOf = (select: SelectNode) => findOwn(outputExprs(select), (node) => node.kind === 'window');

export function isGrouped(select: SelectNode): boolean {
  return select.groupBy.length > 0 || select.having !== undefined || aggregatesOf(select).length > 0;
}

export function isSliced(select: SelectNode): boolean {
  return select.limit !== undefined || select.offset > 0;
}
