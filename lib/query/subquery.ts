import { InvalidStatementError } from '../errors.js';
import type { Alias, EntitySource, FieldsOf, ObjectOf, SourceOf } from '../mapping/entity-types.js';
import type { Field } from '../mapping/model.js';
import { EntityRef, entityRefOf, type FieldRef, fieldRefOf, REF, refOf, TokenRef } from '../mapping/refs.js';
import { Expression } from '../sql/expression.js';
import { Nestable, unresolved } from '../sql/operands.js';
import type { Expr } from '../sql/tree.js';
import { describeValue } from '../values/accept.js';
import { type SqlType, TEXT } from '../values/types.js';
import type { ColumnsOf, LabelledNode } from './selection.js';
import type { DerivedBody, FromRef } from './spec.js';

/** A select that can stand in FROM. Its columns are in `c`. */
export interface Subquery<Sel = unknown, Optional = never> {
  /** Its columns, by their labels in the selection. */
  readonly c: ColumnsOf<Sel, Optional, 'subquery'>;
  readonly [subquery]: true;
}

declare const subquery: unique symbol;

export type AnySubquery = { readonly c: object; readonly [subquery]: true };

export interface DerivedOutput extends LabelledNode {
  readonly type: SqlType;
  /** The field that it shows, through any number of subqueries. */
  readonly origin: FieldRef | undefined;
  /** Every branch of a set operation shows that same field. */
  readonly isUniform: boolean;
}

export class OutputRef {
  readonly owner: DerivedRef;
  readonly index: number;
  readonly key: string;

  constructor(owner: DerivedRef, index: number, key: string) {
    this.owner = owner;
    this.index = index;
    this.key = key;
  }
}

export function outputRefOf(node: Expr): OutputRef | undefined {
  return node.kind === 'unresolved' && node.target instanceof OutputRef ? node.target : undefined;
}

/** A subquery, CTE or set operation as a statement names it. */
export class DerivedRef {
  readonly name = 'a subquery';
  readonly body: DerivedBody;
  readonly outputs: readonly DerivedOutput[];
  readonly isCte: boolean;
  readonly columns: readonly Expression[];

  constructor(body: DerivedBody, outputs: readonly DerivedOutput[], isCte = false) {
    this.body = body;
    this.outputs = outputs;
    this.isCte = isCte;
    this.columns = outputs.map(
      ({ key, type }, i) =>
        new Expression(unresolved(new OutputRef(this, i, key), type), `The subquery's column ${key}`),
    );
  }

  /** What users hold. */
  publish(): never {
    return Object.freeze({
      c: Object.freeze(Object.fromEntries(this.outputs.map(({ key }, i) => [key, this.columns[i]]))),
      [REF]: this,
    }) as never;
  }

  /** The entity occurrences whose fields it shows. */
  get origins(): EntityRef[] {
    return [...new Set(this.outputs.flatMap(({ origin }) => origin?.owner ?? []))];
  }

  /** Where it shows a field of one of its origins. Without an origin, the field is found by name. */
  positionOf(origin: EntityRef | undefined, field: Field): number {
    if (!origin) return this.outputs.findIndex(({ key }) => key === field.key || key === field.column.name);
    const isSame = (owner: EntityRef) =>
      owner === origin || (!owner.alias && !origin.alias && owner.mapper.root === origin.mapper.root);
    const shows = (output: DerivedOutput) => output.origin?.field === field && isSame(output.origin.owner);
    const ofEntity = this.outputs.findIndex((output) => output.isOfEntity && shows(output));
    return ofEntity >= 0 ? ofEntity : this.outputs.findIndex(shows);
  }

  /** The occurrence inside that an entity or alias outside stands for. */
  originFor(ref: EntityRef): EntityRef | undefined {
    const { origins } = this;
    const candidates = origins.filter((origin) => origin.mapper.overlaps(ref.mapper));
    const exact =
      candidates.find((origin) => origin === ref) ??
      (ref.alias ? undefined : candidates.find((origin) => !origin.alias));
    if (exact || candidates.length <= 1) return exact ?? candidates[0];
    throw new InvalidStatementError(
      `The subquery selects ${ref.mapper.name} several times. Say which is meant: aliased(theAlias, subquery).`,
    );
  }
}

/** The adapter is the subquery that gives `labelled` its meaning, if there is one. */
export function describeOutput(labelled: LabelledNode, adapter: DerivedRef | undefined): DerivedOutput {
  const { node } = labelled;
  const output = outputRefOf(node);
  if (output) return { ...output.owner.outputs[output.index], ...labelled };
  const origin = fieldRefOf(node);
  const through = (origin?.owner.alias?.subquery as DerivedRef | undefined) ?? adapter;
  const inner = origin && through?.outputs.find((candidate) => candidate.origin?.field === origin.field);
  return {
    ...labelled,
    type: node.type,
    origin,
    isUniform: inner ? inner.isUniform : origin !== undefined && !origin.owner.alias?.subquery,
  };
}

/** An entity, alias or subquery, as `from` and the joins take it. */
export function readFromRef(input: unknown, subject: string): FromRef {
  const ref = refOf(input);
  if (ref instanceof EntityRef || ref instanceof DerivedRef) return ref;
  if (input instanceof Nestable)
    throw new InvalidStatementError(
      `${subject} got a select, which is no FROM item yet. Call .subquery() or .cte() on it.`,
    );
  throw new InvalidStatementError(
    `${subject} takes an entity, an alias or a subquery, but got ${describeValue(input)}.`,
  );
}

/** A second occurrence of an entity. With a subquery, CTE or union, the entity's columns are found in that. */
export function aliased<E extends EntitySource>(
  entity: E,
  subquery?: AnySubquery,
): Alias<ObjectOf<E>, FieldsOf<E>, `${SourceOf<E>} alias`>;
export function aliased(entity: unknown, ...rest: unknown[]): unknown {
  const ref = entityRefOf(entity);
  if (!ref) throw new InvalidStatementError(`aliased() takes an entity, but got ${describeValue(entity)}.`);
  if (rest.length === 0) return new EntityRef(ref.mapper, {}).source;
  const derived = readFromRef(rest[0], 'aliased()');
  if (!(derived instanceof DerivedRef))
    throw new InvalidStatementError('The second argument of aliased() is a subquery.');
  return new EntityRef(ref.mapper, { subquery: derived, origin: derived.originFor(ref) }).source;
}

/** The id of the shard that holds the row: of the given entity, or of the select's first one. */
export function identityToken(entity?: EntitySource): Expression<string, 'text', never> {
  const ref = entityRefOf(entity);
  if (entity !== undefined && !ref)
    throw new InvalidStatementError(`identityToken() takes an entity or nothing, but got ${describeValue(entity)}.`);
  return new Expression(unresolved(new TokenRef(ref), TEXT), 'identityToken()');
}
