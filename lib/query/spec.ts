import type { Field } from '../mapping/model.js';
import type { EntityRef, RelationshipAttribute } from '../mapping/refs.js';
import type { Expr, JoinType, OrderTerm, SetOperator } from '../sql/tree.js';
import type { Row } from '../values/types.js';
import type { StatementOption } from './options.js';
import type { SelectionSpec } from './selection.js';
import type { DerivedRef } from './subquery.js';

// Statements as users build them. Resolving turns these into the tree in lib/sql.

export type FromRef = EntityRef | DerivedRef;

export interface JoinSpec {
  readonly type: JoinType | 'cross';
  /** Undefined when the relationship's own target is meant. */
  readonly target: FromRef | undefined;
  readonly path: RelationshipAttribute | undefined;
  readonly on: Expr | undefined;
}

export interface SelectSpec {
  readonly kind: 'select';
  readonly selection: SelectionSpec;
  readonly from: readonly FromRef[];
  readonly joins: readonly JoinSpec[];
  readonly where: Expr | undefined;
  readonly groupBy: readonly (Expr | EntityRef)[];
  readonly having: Expr | undefined;
  readonly distinct: boolean;
  readonly orderBy: readonly OrderTerm[];
  readonly limit: number | undefined;
  readonly offset: number;
  readonly lock: boolean;
  readonly options: readonly StatementOption[];
  /** A subquery that stands in for the entities and expressions that it selects. */
  readonly adapter: DerivedRef | undefined;
  /** The write whose RETURNING gives the rows. */
  readonly write: WriteSpec | undefined;
  readonly page: { readonly size: number; readonly after: string | undefined } | undefined;
}

export type DerivedBody =
  | SelectSpec
  | { readonly kind: 'set'; readonly op: SetOperator; readonly branches: readonly SelectSpec[] }
  | { readonly kind: 'raw'; readonly fragment: Expr }
  | { readonly kind: 'recursive'; readonly base: SelectSpec; readonly step: SelectSpec; readonly self: DerivedRef }
  | { readonly kind: 'self' };

interface WriteParts {
  readonly target: EntityRef;
  readonly returning: SelectionSpec | undefined;
  readonly options: readonly StatementOption[];
}

export interface ConflictSpec {
  readonly target: readonly Field[];
  readonly incoming: EntityRef;
  readonly set: ReadonlyMap<Field, Expr>;
}

export interface InsertSpec extends WriteParts {
  readonly kind: 'insert';
  /** By field index; undefined where no value was given. */
  readonly rows: readonly Row[] | undefined;
  readonly select: SelectSpec | undefined;
  readonly conflict: ConflictSpec | undefined;
}

export interface ChangeSpec extends WriteParts {
  readonly kind: 'update' | 'delete';
  readonly set: ReadonlyMap<Field, Expr>;
  readonly where: Expr | undefined;
}

export interface RawSpec {
  readonly kind: 'raw';
  readonly fragment: Expr;
  readonly options: readonly StatementOption[];
}

export type WriteSpec = InsertSpec | ChangeSpec;
export type StatementSpec = SelectSpec | WriteSpec | RawSpec;

export function selectSpec(
  selection: SelectionSpec,
  adapter?: DerivedRef,
  options: readonly StatementOption[] = [],
): SelectSpec {
  return {
    kind: 'select',
    selection,
    from: [],
    joins: [],
    where: undefined,
    groupBy: [],
    having: undefined,
    distinct: false,
    orderBy: [],
    limit: undefined,
    offset: 0,
    lock: false,
    options,
    adapter,
    write: undefined,
    page: undefined,
  };
}
