import { TenantViolationError } from '../../lib/errors.js';
import type { Catalog } from '../../lib/mapping/catalog.js';
import { describeKey } from '../../lib/mapping/foreign-keys.js';
import type { ForeignKey } from '../../lib/mapping/model.js';
import { TableBinding } from '../../lib/query/resolve/bindings.js';
import type { ResolvedChange } from '../../lib/query/resolve/writes.js';
import { ownedBy, shardKeyOf } from '../../lib/query/tenancy.js';
import {
  allOf,
  anyOf,
  column,
  equals,
  existsIn,
  isNull,
  itemsOf,
  keyColumns,
  negate,
  numbered,
  selectNode,
  TRUE,
} from '../../lib/sql/nodes.js';
import type { Expr, SelectNode } from '../../lib/sql/tree.js';
import type { Row } from '../../lib/values/types.js';
import { changedShardKey, crossedKeys, type WriteContext } from './context.js';
import { RowFinder } from './row-finder.js';

/** A query that gives a row if an update would break a rule, and the error for that. */
export interface LinkCheck {
  readonly query: SelectNode;
  failure(row: Row): Promise<Error | undefined>;
}

function newValues({ set, from }: ResolvedChange, key: ForeignKey): Expr[] {
  return key.fields.map((field) => {
    const own = itemsOf(from).find((item) => item.kind === 'table' && item.table === field.table);
    const changed = set.find((change) => change.field === field)?.value;
    return (
      (changed?.kind === 'fit' ? changed.args[0] : changed) ??
      column((own as NonNullable<typeof own>).source, field.column.name, field.type)
    );
  });
}

/** The condition that deleting a row makes ON DELETE take the parent from a row that has its tenant through it. */
function strandsRows(catalog: Catalog, row: TableBinding, followed: readonly ForeignKey[] = []): Expr[] {
  return catalog.referrers(row.mapper).flatMap((key) => {
    const strands = key.onDelete === 'set null' && key === key.child.shardWith;
    if (!strands && (key.onDelete !== 'cascade' || followed.includes(key))) return [];
    const child = new TableBinding(key.child, false);
    const deeper = strands ? [TRUE] : strandsRows(catalog, child, [...followed, key]);
    if (deeper.length === 0) return [];
    const on = key.fields.map((field, i) => equals(child.field(field), row.field(key.targets[i])));
    return [existsIn(child.close(), allOf([...on, anyOf(deeper)]))];
  });
}

function deleteChecks(
  { tenant, backend }: WriteContext,
  { mapper, from, where, guard, target }: ResolvedChange,
): LinkCheck[] {
  if (!tenant) return [];
  const row = new TableBinding(mapper.root, false);
  const violations = strandsRows(backend.catalog, row);
  if (violations.length === 0) return [];
  const isRow = keyColumns(row.root).map((key, i) => equals(key, keyColumns(target)[i]));
  const violation = existsIn(row.close(), allOf([...isRow, anyOf(violations)]));
  const failure = async () =>
    new TenantViolationError(
      `Deleting this ${mapper.name} would leave rows that belong to no tenant. Delete them first, or give them another parent.`,
    );
  return [
    {
      query: selectNode({ columns: numbered([TRUE]), from, where: allOf([where, guard, violation]), limit: 1 }),
      failure,
    },
  ];
}

/** The checks that keep an update's new foreign keys to the row's own shard key, or to the session's tenant. */
export function linkChecks(context: WriteContext, change: ResolvedChange): LinkCheck[] {
  if (change.kind === 'delete') return deleteChecks(context, change);
  const { tenant, backend } = context;
  const { mapper, set, from, where, guard, target } = change;
  const keys = new Set(backend.catalog.family(mapper).flatMap((member) => member.foreignKeys));
  const isChecked = (key: ForeignKey) =>
    !key.carriesShardKey &&
    (key.sameShard || (tenant && key.parent.isSharded)) &&
    key.fields.some((field) => set.some((changed) => changed.field === field));
  const finding = (violation: Expr | undefined, shown: readonly Expr[] = [TRUE]) =>
    selectNode({ columns: numbered(shown), from, where: allOf([where, guard, violation]), limit: 1 });

  return [...keys].filter(isChecked).flatMap((key) => {
    const subject = describeKey(key.fields);
    const values = newValues(change, key);
    const checks: LinkCheck[] = [];
    if (tenant && key === mapper.shardWith && values.some((value) => value.kind !== 'value' || value.value === null)) {
      const failure = async () =>
        new TenantViolationError(
          `Without ${subject}, a ${mapper.name} would belong to no tenant. Delete it, or give it another parent.`,
        );
      checks.push({ query: finding(anyOf(values.map(isNull))), failure });
    }
    if (values.some((value) => value.kind === 'value' && value.value === null)) return checks;
    const parent = new TableBinding(key.parent.root, false);
    const named = allOf(key.targets.map((field, i) => equals(parent.field(field), values[i])));
    const isRight = tenant
      ? ownedBy(parent.root, tenant)
      : anyOf([isNull(shardKeyOf(target)), equals(shardKeyOf(parent.root), shardKeyOf(target))]);
    const query = finding(
      allOf([
        ...values.map((value) => negate(isNull(value))),
        negate(existsIn(parent.close(), allOf([named, isRight]))),
      ]),
      values,
    );
    const failure = async (row: Row) => {
      if (tenant) return crossedKeys(context, subject);
      // A parent that is on no shard is for the constraint to report.
      const finder = new RowFinder(context.pin, context.backend.concurrency);
      const find = () => finder.find(key.parent, key.targets, row, context.router.layout.holders);
      if (!find()) await finder.run();
      return find()?.length ? (key === mapper.shardWith ? changedShardKey : crossedKeys)(context, subject) : undefined;
    };
    return [...checks, { query, failure }];
  });
}
