import { InvalidValueError } from '../errors.js';
import type { SqlType } from '../values/types.js';
import type { Kind } from './operands.js';

declare const held: unique symbol;

/** A column type such as `integer()`, where only the type matters: in `cast` and for a `sql` fragment. */
export abstract class TypeHolder<T = unknown, K extends Kind = Kind> {
  declare readonly [held]: { readonly value: T; readonly kind: K };
  /** @internal */
  abstract get type(): SqlType;
}

export function heldType(holder: unknown, subject: string): SqlType {
  if (holder instanceof TypeHolder) return holder.type;
  throw new InvalidValueError(`${subject} takes a column type, such as integer() or decimal(10, 2).`);
}
