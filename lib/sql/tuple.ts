import { InvalidValueError } from '../errors.js';
import { Expression, type Operand, type Predicate } from './expression.js';
import { allOf, anyOf, negate, TRUE } from './nodes.js';
import { expression, inSelect, inValues, listed, Nestable, operand, Typed } from './operands.js';
import type { Comparison, Expr } from './tree.js';
import { compare } from './typing.js';

type Members<M extends readonly Typed[]> = {
  readonly [I in keyof M]: M[I] extends Typed<infer T, infer K> ? Operand<T, K> | null : never;
};

/** Several expressions compared as one row, member by member from the left. */
export class Tuple<M extends readonly Typed[] = readonly Typed[]> {
  readonly #members: M;
  readonly #nodes: readonly Expr[];

  /** @internal */
  constructor(members: M) {
    this.#members = members;
    this.#nodes = members.map((member) => expression(member, 'tuple()'));
  }

  eq(other: Members<M> | Tuple): Predicate {
    return predicate(this.#equals(other));
  }

  ne(other: Members<M> | Tuple): Predicate {
    return predicate(negate(this.#equals(other)));
  }

  gt(other: Members<M> | Tuple): Predicate {
    return this.#order('gt', 'gt', other);
  }

  gte(other: Members<M> | Tuple): Predicate {
    return this.#order('gt', 'gte', other);
  }

  lt(other: Members<M> | Tuple): Predicate {
    return this.#order('lt', 'lt', other);
  }

  lte(other: Members<M> | Tuple): Predicate {
    return this.#order('lt', 'lte', other);
  }

  /** Takes a list of rows, or a select with as many columns. */
  in(candidates: Iterable<Members<M> | Tuple> | Nestable): Predicate {
    if (candidates instanceof Nestable) return predicate(inSelect(this.#nodes, candidates, 'tuple()'));
    const rows = listed(candidates, 'tuple()').map((row) => this.#row(row));
    const isPlain = (row: unknown[]) => !row.some((item) => item instanceof Typed || item instanceof Nestable);
    const subjects = this.#members.map((member) => member.subject);
    const terms = rows.filter((row) => !isPlain(row)).map((row) => this.#equals(row));
    return predicate(anyOf([inValues(this.#nodes, rows.filter(isPlain), subjects), ...terms]));
  }

  notIn(candidates: Iterable<Members<M> | Tuple> | Nestable): Predicate {
    return predicate(negate(this.in(candidates).node));
  }

  #row(other: unknown): unknown[] {
    const row = other instanceof Tuple ? other.#members : other;
    if (Array.isArray(row) && row.length === this.#nodes.length) return [...row];
    throw new InvalidValueError(`This tuple() is compared with rows of ${this.#nodes.length} values each.`);
  }

  #compare(op: Comparison, index: number, row: readonly unknown[]): Expr {
    const { node, subject } = this.#members[index];
    return compare(op, node, operand(row[index], node.type, subject), subject);
  }

  #equals(other: unknown): Expr {
    const row = this.#row(other);
    return allOf(row.map((_, i) => this.#compare('eq', i, row))) ?? TRUE;
  }

  #order(strict: Comparison, last: Comparison, other: unknown): Predicate {
    const row = this.#row(other);
    let result = this.#compare(last, row.length - 1, row);
    for (let i = row.length - 2; i >= 0; i--) {
      result = anyOf([this.#compare(strict, i, row), allOf([this.#compare('eq', i, row), result]) ?? TRUE]);
    }
    return predicate(result);
  }
}

const predicate = (node: Expr): Predicate => new Expression(node, 'tuple()');

/** Several columns as one row: `tuple(a, b).in([[1, 2], [3, 4]])`. */
export function tuple<const M extends readonly [Typed, ...Typed[]]>(...members: M): Tuple<M> {
  if (members.length === 0) throw new InvalidValueError('tuple() needs at least one column.');
  return new Tuple(members);
}
