import { getOrCreate } from '../support.js';
import { keyOfValue } from '../values/keys.js';
import type { SqlType } from '../values/types.js';
import type { Expr, From, OrderTerm, Query, Source } from './tree.js';
import { type Node, visit } from './walk.js';

const identities = new WeakMap<object, number>();
let identityCount = 0;

/** A number that stands for this very object. */
export function identityOf(object: object): number {
  return getOrCreate(identities, object, () => ++identityCount);
}

export function typeKey(type: SqlType): string {
  if (type.name === 'decimal') return `d${type.precision}.${type.scale}`;
  return type.native ? 'native' : type.name;
}

export function valueKey(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(valueKey).join()}]`;
  const key = keyOfValue(value);
  // A list has no type of its own, so a Date must not read like a number, nor bytes like text.
  const mark = typeof value === 'object' ? (value?.constructor?.name ?? '') : typeof value === 'bigint' ? 'n' : '';
  return mark + (typeof key === 'string' ? JSON.stringify(key) : String(key));
}

const orderKey = (terms: readonly OrderTerm[]): string =>
  terms.map((term) => +term.descending * 2 + +term.nullsFirst).join('');

/**
 * A text that is equal for two nodes exactly when they are the same tree. Each node is written with its number of
 * children, in the walker's order. Sources declared inside are numbered as they come, so that their ids do not count.
 */
export function fingerprint(root: Node): string {
  if (root.kind === 'column') return `#${root.source.id}.${JSON.stringify(root.name)};`;
  const declared = new Map<Source, number>();
  const sourceKey = (source: Source) => declared.get(source) ?? `#${source.id}`;
  let text = '';

  function exprKey(node: Expr): string {
    switch (node.kind) {
      case 'column':
        return `${sourceKey(node.source)}.${JSON.stringify(node.name)}`;
      case 'shardId':
        return `shard ${sourceKey(node.source)}`;
      case 'value':
        return `${typeKey(node.type)}=${valueKey(node.value)}`;
      case 'parameter':
      case 'input':
        return `${node.kind} ${node.index} ${typeKey(node.type)}`;
      default:
        return `${branchKey(node)} ${typeKey(node.type)}/${node.args.length}`;
    }
  }

  function branchKey(node: Extract<Expr, { args: unknown }>): string {
    switch (node.kind) {
      case 'call':
        return node.op;
      case 'fit':
        return `fit ${node.subject}`;
      case 'inList':
        return `in ${node.types.map(typeKey)}`;
      case 'aggregate':
        return `${node.fn} ${node.distinct}`;
      case 'window':
        return `over ${node.fn} ${node.distance} ${node.partitionBy.length} ${orderKey(node.orderBy)}`;
      case 'fragment':
        return `sql ${node.perRow} ${JSON.stringify(node.parts)}`;
      case 'subquery':
        return `subquery ${node.mode}`;
      case 'unresolved':
        return `name ${identityOf(node.target)}`;
    }
  }

  function fromKey(node: From): string {
    if (node.kind === 'join') return `${node.type} join ${node.on !== undefined}`;
    declared.set(node.source, declared.size);
    if (node.kind === 'table') return `table ${identityOf(node.table)}`;
    if (node.kind === 'rows') return `rows ${node.types.map(typeKey)}`;
    return node.kind === 'derived' ? `derived ${node.cte}` : node.kind;
  }

  function queryKey(node: Query): string {
    if (node.kind === 'set') return `${node.op}/${node.branches.length}`;
    if (node.kind === 'raw')
      return `raw ${JSON.stringify(node.columns.map(({ label, type }) => [label, typeKey(type)]))}`;
    const flags = [node.from, node.where, node.having, node.distinct, node.lock].map((part) => (part ? 1 : 0)).join('');
    const labels = JSON.stringify(node.columns.map((output) => output.label));
    return `select ${flags} ${labels} ${node.groupBy.length} ${orderKey(node.orderBy)} ${node.limit} ${node.offset}`;
  }

  visit(root, {
    expr(node) {
      text += `${exprKey(node)};`;
    },
    from(node) {
      text += `${fromKey(node)};`;
    },
    query(node) {
      text += `${queryKey(node)};`;
    },
  });
  return text;
}

/** A list of expressions in which equal ones share a position. */
export class ExprList {
  readonly exprs: Expr[] = [];
  readonly #positions = new Map<string, number>();
  readonly #kinds = new Set<Expr['kind']>();

  constructor(exprs: Iterable<Expr> = []) {
    for (const expr of exprs) this.add(expr);
  }

  add(expr: Expr): number {
    this.#kinds.add(expr.kind);
    return getOrCreate(this.#positions, fingerprint(expr), () => this.exprs.push(expr) - 1);
  }

  indexOf(expr: Expr): number | undefined {
    return this.#kinds.has(expr.kind) ? this.#positions.get(fingerprint(expr)) : undefined;
  }

  has(expr: Expr): boolean {
    return this.indexOf(expr) !== undefined;
  }
}
