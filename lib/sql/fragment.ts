import { InvalidValueError } from '../errors.js';
import { UNKNOWN } from '../values/types.js';
import { Expression } from './expression.js';
import { type Kind, operand } from './operands.js';
import type { Expr, FragmentNode, FragmentPart } from './tree.js';
import { heldType, type TypeHolder } from './type-holder.js';

/** Raw SQL: an expression inside a statement, or a whole statement. */
export class Fragment<T = unknown, K extends Kind = never> extends Expression<T, K, never> {
  /** @internal */
  declare readonly node: FragmentNode;

  /** States the type of the result, so that it is decoded and compared as a column of that type is. */
  as<U, L extends Kind>(type: TypeHolder<U, L>): Fragment<U, L> {
    return new Fragment({ ...this.node, type: heldType(type, 'as()') }, this.subject);
  }

  /** Promises that the SQL is about its own row and does not aggregate, so that several shards may each compute it. */
  perRow(): Fragment<T, K> {
    return new Fragment({ ...this.node, perRow: true }, this.subject);
  }
}

const SUBJECT = 'A sql fragment';

function assemble<T>(texts: readonly string[], inputs: readonly unknown[]): Fragment<T> {
  const parts: FragmentPart[] = [];
  const args: Expr[] = [];
  const addArg = (node: Expr) => parts.push({ arg: args.push(node) - 1 });
  texts.forEach((text, i) => {
    if (typeof text !== 'string' || text.includes('\0'))
      throw new InvalidValueError(`${SUBJECT} cannot hold a NUL or a broken escape sequence.`);
    if (text !== '') parts.push(text);
    if (i >= inputs.length) return;
    const node = operand(inputs[i], UNKNOWN, SUBJECT);
    // A nested fragment may be any piece of syntax, so it goes in as it is, without parentheses.
    if (node.kind !== 'fragment') addArg(node);
    else
      for (const part of node.parts)
        typeof part === 'object' && 'arg' in part ? addArg(node.args[part.arg]) : parts.push(part);
  });
  return new Fragment({ kind: 'fragment', type: UNKNOWN, parts, args, perRow: false }, SUBJECT);
}

/** Raw SQL as a template tag. Columns and expressions in it are compiled, and values are always bound. */
export function sql<T = unknown>(texts: TemplateStringsArray, ...inputs: readonly unknown[]): Fragment<T> {
  if (!Array.isArray(texts) || !('raw' in texts))
    throw new InvalidValueError('sql is a template tag: write sql`...`, not sql(text).');
  return assemble(texts, inputs);
}

/** A quoted name. */
sql.identifier = (name: string): Fragment => {
  if (typeof name !== 'string' || name === '' || name.includes('\0'))
    throw new InvalidValueError('sql.identifier() takes a name without a NUL.');
  return new Fragment(
    { kind: 'fragment', type: UNKNOWN, parts: [{ identifier: name }], args: [], perRow: false },
    SUBJECT,
  );
};

/** Values or fragments with commas between them. */
sql.join = (items: readonly unknown[]): Fragment => {
  if (!Array.isArray(items) || items.length === 0)
    throw new InvalidValueError('sql.join() takes a list with at least one item.');
  return assemble(
    items.map((_, i) => (i === 0 ? '' : ', ')),
    items,
  );
};
