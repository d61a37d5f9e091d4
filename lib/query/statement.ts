import { InvalidStatementError } from '../errors.js';
import { entityRefOf } from '../mapping/refs.js';
import { Fragment } from '../sql/fragment.js';
import type { Kind } from '../sql/operands.js';
import { describeValue } from '../values/accept.js';
import { readOptions, type StatementOption } from './options.js';
import { type AnySelect, Select } from './select.js';
import type { RawSpec, StatementSpec } from './spec.js';
import { Delete, Insert, Update, Write } from './writes.js';

/** A whole statement in raw SQL, as hooks see it. */
export class RawStatement {
  readonly kind = 'raw';
  /** @internal */
  readonly spec: RawSpec;

  /** @internal */
  constructor(spec: RawSpec) {
    this.spec = spec;
  }

  /** Only `onShard` has an effect on raw SQL. */
  options(...options: readonly StatementOption[]): RawStatement {
    return new RawStatement({ ...this.spec, options: [...this.spec.options, ...readOptions(options)] });
  }
}

/** A statement as hooks see it. Check `kind` to tell them apart. */
export type Statement = Select | Insert | Update | Delete | RawStatement;

/** Anything that a session can run. Its rows are `R`. */
export type Runnable<R = unknown> = AnySelect<R> | Write<R> | Fragment<R, Kind> | RawStatement;

function statementOf(spec: StatementSpec): Statement {
  if (spec.kind === 'select') return new Select(spec);
  if (spec.kind === 'raw') return new RawStatement(spec);
  if (spec.kind === 'insert') return new Insert(spec);
  return spec.kind === 'update' ? new Update(spec) : new Delete(spec);
}

export function readStatement(input: unknown, subject: string): Statement {
  if (input instanceof Select) {
    const { write, options } = input.spec;
    return write ? statementOf({ ...write, options: [...write.options, ...options] }) : input;
  }
  if (input instanceof Write || input instanceof RawStatement) return input as Statement;
  if (input instanceof Fragment) return new RawStatement({ kind: 'raw', fragment: input.node, options: [] });
  const entity = entityRefOf(input);
  if (entity)
    throw new InvalidStatementError(
      `${subject} takes a statement, but got an entity. Pass select(${entity.mapper.name}).`,
    );
  throw new InvalidStatementError(
    `${subject} takes a statement made with select(), insert(), update(), deleteFrom() or sql, but got ${describeValue(input)}.`,
  );
}
