import { typeKey, valueKey } from '../../lib/sql/fingerprint.js';
import { FALSE, TRUE, value } from '../../lib/sql/nodes.js';
import type { Expr, ListNode, ParameterNode, Query } from '../../lib/sql/tree.js';
import { rewrite, type Visitor } from '../../lib/sql/walk.js';
import { getOrCreate } from '../../lib/support.js';
import type { SqlType } from '../../lib/values/types.js';

const LONGEST_SHARED_LIST = 100;

/** Takes the values out of a query, so that its plan serves every statement of the same shape. Equal values share a place. */
export function withoutValues(query: Query): { template: Query; values: unknown[] } {
  const values: unknown[] = [];
  const places = new Map<unknown, number>();
  const template = rewrite(query, {
    expr(node) {
      // NULL and the constants are part of the shape: what may be NULL decides what can be pushed down.
      if (node.kind !== 'value' || node.value === null || node === TRUE || node === FALSE) return undefined;
      const isLong =
        node.type.name === 'json' || (Array.isArray(node.value) && node.value.length > LONGEST_SHARED_LIST);
      const index = getOrCreate(
        places,
        isLong ? node.value : `${typeKey(node.type)} ${valueKey(node.value)}`,
        () => values.push(node.value) - 1,
      );
      return { kind: 'parameter', type: node.type, index };
    },
  });
  return { template, values };
}

/** Puts values into a plan's places. One that has none yet stays a place. */
export function binder(values: readonly unknown[]): Visitor {
  return {
    expr: (node) =>
      node.kind === 'parameter' && values[node.index] !== undefined ? value(node.type, values[node.index]) : undefined,
  };
}

export const bind = (expr: Expr, values: readonly unknown[]): Expr => rewrite(expr, binder(values));

/** Hands out places for the values that a plan works out while it runs. */
export class Places {
  #next: number;

  constructor(taken: number) {
    this.#next = taken;
  }

  add(type: SqlType): ParameterNode & ListNode {
    return { kind: 'parameter', type, index: this.#next++ };
  }
}
