import type { Mapper } from '../../mapping/mapper.js';
import type { Field } from '../../mapping/model.js';
import type { EntityRef } from '../../mapping/refs.js';
import type { ObjectState } from '../../objects/state.js';
import type { StatementOption } from '../../query/options.js';
import { Select } from '../../query/select.js';
import { type SelectSpec, selectSpec } from '../../query/spec.js';
import type { Statement } from '../../query/statement.js';
import { matchesKeys } from '../../sql/nodes.js';
import type { Expr } from '../../sql/tree.js';
import type { Row } from '../../values/types.js';
import type { QueryOptions, Request } from '../backend.js';
import { tokenOf } from '../relocation.js';
import type { Unit } from '../unit.js';
import type { HydrationMode } from './hydrate.js';

/** How a load was asked for. */
export interface Occasion extends HydrationMode {
  readonly purpose: Request['purpose'];
  readonly options?: QueryOptions;
  readonly signal?: AbortSignal | undefined;
  readonly candidates?: readonly string[] | undefined;
  readonly loadedFrom?: ObjectState | undefined;
}

/** What loaders need of a session: its objects, and a way to send a statement through the hooks. */
export interface Querier {
  readonly unit: Unit;
  readonly hasHooks: boolean;
  query(statement: Statement, occasion: Occasion): Promise<unknown[]>;
}

export function hasKey(ref: EntityRef, fields: readonly Field[], keys: readonly Row[]): Expr {
  return matchesKeys(
    fields.map((field) => ref.column(field).node),
    keys,
  );
}

export function selectByKeys(
  mapper: Mapper,
  fields: readonly Field[],
  keys: readonly Row[],
  options: readonly StatementOption[] = [],
  clauses: Partial<SelectSpec> = {},
): Statement {
  return new Select({
    ...selectSpec({ keys: undefined, items: [mapper.ref] }, undefined, options),
    where: hasKey(mapper.ref, fields, keys),
    ...clauses,
  });
}

export function onShardOf(state: ObjectState): QueryOptions {
  return state.mapper.isSharded && state.token !== undefined && !state.isNew ? { shard: tokenOf(state) } : {};
}
