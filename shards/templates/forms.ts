import { EntityRef, FieldRef } from '../../lib/mapping/refs.js';
import {
  CriteriaOption,
  LoadOption,
  ShardOption,
  type StatementOption,
  UndeferOption,
} from '../../lib/query/options.js';
import type { JoinSpec, SelectSpec } from '../../lib/query/spec.js';
import { Blank } from '../../lib/sql/blank.js';
import { typeKey } from '../../lib/sql/fingerprint.js';
import { FALSE, listOf, rowsOfList, TRUE, value } from '../../lib/sql/nodes.js';
import type { Expr } from '../../lib/sql/tree.js';
import { rewrite } from '../../lib/sql/walk.js';

/** Longer lists are sent in another form, and their own cost outweighs the compiling. */
const MOST_VALUES = 100;
const MOST_STEPS = 50_000;

/** The operators whose SQL does not depend on the values that they are given. */
const OPERATORS = new Set(['and', 'or', 'not', 'isNull', 'eq', 'ne', 'lt', 'lte', 'gt', 'gte']);

const isFixed = (node: Expr & { kind: 'value' }): boolean => node === TRUE || node === FALSE || node.value === null;

/** A node of a tree in which the parts of a statement, taken in order, lead to what is kept for its form. */
export class Step<T> {
  kept: T | undefined;
  next: Map<unknown, Step<T>> | undefined;
}

/** Tells which plain selects differ only in their values. Walking a tree of maps is quicker than building a key. */
export class Forms<T> {
  /** The values of the select that `find` was last given. */
  values: unknown[] = [];
  #root = new Step<T>();
  #at = this.#root;
  #steps = 0;

  #take(part: unknown): void {
    const at = this.#at;
    at.next ??= new Map();
    let next = at.next.get(part);
    if (!next) {
      next = new Step();
      at.next.set(part, next);
      this.#steps++;
    }
    this.#at = next;
  }

  /** Undefined for a select that is not plain. `setting` is whatever else its SQL depends on. */
  find(spec: SelectSpec, setting: unknown): Step<T> | undefined {
    if (spec.adapter || spec.page || spec.lock || spec.distinct || spec.having || spec.groupBy.length > 0)
      return undefined;
    if (this.#steps > MOST_STEPS) [this.#root, this.#steps] = [new Step(), 0];
    this.#at = this.#root;
    this.values = [];
    const { selection, from, joins, where, orderBy, options } = spec;
    this.#take(setting);
    this.#take(selection.items.length);
    for (const item of selection.items)
      if (!(item instanceof EntityRef ? this.#entity(item) : this.#expr(item))) return undefined;
    if (selection.keys) for (const key of selection.keys) this.#take(`key ${key}`);
    for (const ref of from) if (!this.#entity(ref)) return undefined;
    for (const join of joins) if (!this.#join(join)) return undefined;
    for (const { expr, descending, nullsFirst } of orderBy) {
      this.#take(descending ? (nullsFirst ? 'down, nulls first' : 'down') : nullsFirst ? 'up' : 'up, nulls last');
      if (!this.#expr(expr)) return undefined;
    }
    for (const option of options) if (!this.#option(option)) return undefined;
    if (this.values.length > 0) return undefined;
    if (spec.limit !== undefined || spec.offset > 0) {
      this.#take('slice');
      this.#take(spec.limit);
      this.#take(spec.offset);
    }
    if (where) this.#take('where');
    return (!where || this.#expr(where)) && this.values.length <= MOST_VALUES ? this.#at : undefined;
  }

  #entity(ref: unknown): boolean {
    if (!(ref instanceof EntityRef) || ref.alias) return false;
    this.#take(ref);
    return true;
  }

  #join({ type, target, path, on }: JoinSpec): boolean {
    this.#take(`${type} join`);
    if (path?.narrowed || path?.extra || (path && !this.#entity(path.owner))) return false;
    this.#take(path?.key);
    if (target && !this.#entity(target)) return false;
    this.#take(on !== undefined);
    return !on || this.#expr(on);
  }

  #option(option: StatementOption): boolean {
    if (option instanceof ShardOption) return true;
    if (option instanceof UndeferOption) for (const field of option.fields) this.#take(field);
    if (!(option instanceof LoadOption)) return !(option instanceof CriteriaOption);
    this.#take(option.isContinuation ? 'further' : 'load');
    this.#take(option.strategy);
    for (const { owner, key, narrowed, extra } of option.path) {
      if (narrowed || extra || !this.#entity(owner)) return false;
      this.#take(key);
    }
    return true;
  }

  #expr(node: Expr, depth = 0): boolean {
    if (node.kind === 'unresolved') {
      if (!(node.target instanceof FieldRef) || node.target.owner.alias) return false;
      this.#take(node.target.owner);
      this.#take(node.target.field);
      return true;
    }
    if (node.kind === 'value') {
      this.#take(node === TRUE || node === FALSE ? node : typeKey(node.type));
      if (node.value === null) this.#take(null);
      if (!isFixed(node)) this.values.push(node.value);
      return true;
    }
    if (node.kind === 'inList') {
      const rows = rowsOfList(node.list);
      if (rows.length > MOST_VALUES || rows.some((row) => row.includes(null))) return false;
      this.#take(`in ${node.types.map(typeKey)} ${rows.length}`);
    } else if (node.kind === 'aggregate') this.#take(`${node.fn} ${node.distinct} ${typeKey(node.type)}`);
    else if (node.kind === 'call' && OPERATORS.has(node.op)) this.#take(node.op);
    else return false;
    this.#take(node.args.length);
    if (depth > 10 || node.args.length > MOST_VALUES) return false;
    for (const arg of node.args) if (!this.#expr(arg, depth + 1)) return false;
    if (node.kind === 'inList') for (const row of rowsOfList(node.list)) this.values.push(...row);
    return true;
  }
}

/** The select with a blank for each value, numbered as `find` lists them. */
export function withBlanks(spec: SelectSpec): SelectSpec {
  let count = 0;
  const blank = (node: Expr): Expr | undefined => {
    if (node.kind === 'value') return isFixed(node) ? node : value(node.type, new Blank(count++));
    if (node.kind !== 'inList') return undefined;
    const args = node.args.map((arg) => rewrite(arg, { expr: blank }));
    return { ...node, args, list: listOf(rowsOfList(node.list).map((row) => row.map(() => new Blank(count++)))) };
  };
  return { ...spec, where: spec.where && rewrite(spec.where, { expr: blank }) };
}
