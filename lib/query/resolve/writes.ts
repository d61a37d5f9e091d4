import { InvalidStatementError } from '../../errors.js';
import { acceptField } from '../../mapping/fields.js';
import { describeKey } from '../../mapping/foreign-keys.js';
import type { Mapper } from '../../mapping/mapper.js';
import type { Field } from '../../mapping/model.js';
import { EntityRef } from '../../mapping/refs.js';
import { allOf, call, columnOf, newSource, numbered, selectNode, value } from '../../sql/nodes.js';
import type { Conflict, Expr, From, SelectNode, TableFrom } from '../../sql/tree.js';
import { INTEGER } from '../../values/types.js';
import { LoadOption } from '../options.js';
import type { Shape } from '../shape.js';
import type { ChangeSpec, ConflictSpec, WriteSpec } from '../spec.js';
import { ownedBy } from '../tenancy.js';
import { TableBinding } from './bindings.js';
import { checkRowLevel } from './checks.js';
import { LayoutBuilder } from './layouts.js';
import { optionsByRoot } from './load-tree.js';
import { entityFilter } from './occurrence.js';
import { type Context, Resolver } from './resolver.js';
import { Scope } from './scope.js';
import { contextOf, type Setting } from './select.js';

export interface FieldChange {
  readonly field: Field;
  readonly value: Expr;
}

/** What `returning` selects. It can go into a RETURNING clause, or be read from `select` by key. */
export interface ResolvedReturning {
  readonly select: SelectNode;
  readonly shape: Shape;
}

export interface ResolvedChange {
  readonly kind: 'update' | 'delete';
  readonly mapper: Mapper;
  /** The table of the hierarchy's root. */
  readonly target: TableFrom;
  /** The target, joined to the other tables that the statement reads. */
  readonly from: From;
  /** The user's condition with the criteria. */
  readonly where: Expr | undefined;
  /** The tenant's filter. It holds for every object in the session, so it is kept apart. */
  readonly guard: Expr | undefined;
  readonly set: readonly FieldChange[];
  readonly returning: ResolvedReturning | undefined;
  /** The field that each column in `where` and `set` stands for. */
  readonly fields: ReadonlyMap<Expr, Field>;
}

function resolverFor(ref: EntityRef, binding: TableBinding, context: Context): Resolver {
  const scope = new Scope(undefined);
  scope.entities.set(ref, binding);
  scope.first = () => binding.token();
  return new Resolver({ ...context, depth: 1 }, scope);
}

/** Adds what every update of the entity sets: `onUpdate` values and the next version. */
function withAutomaticChanges(set: ReadonlyMap<Field, Expr>, resolver: Resolver, binding: TableBinding): FieldChange[] {
  const changes = [...set].map(([field, node]) => ({ field, value: resolver.expr(node) }));
  checkRowLevel(
    changes.map((change) => change.value),
    'set()',
  );
  for (const field of binding.mapper.fields) {
    if (set.has(field)) continue;
    if (field.spec.onUpdate)
      changes.push({ field, value: value(field.type, acceptField(field, field.spec.onUpdate())) });
    else if (field.spec.version)
      changes.push({ field, value: call('plus', INTEGER, [binding.field(field), value(INTEGER, 1)]) });
  }
  return changes;
}

/** It shares the write's own table, so that its expressions fit a RETURNING clause as they are. */
export function resolveReturning(
  { target, returning, options }: WriteSpec,
  root: TableFrom,
  setting: Setting,
): ResolvedReturning | undefined {
  if (!returning) return undefined;
  const binding = new TableBinding(target.mapper, false, root);
  const resolver = resolverFor(target, binding, contextOf(setting, options));
  const exprs: Expr[] = [];
  const add = (expr: Expr) => (exprs.includes(expr) ? exprs.indexOf(expr) : exprs.push(expr) - 1);
  const builder = new LayoutBuilder(
    { context: resolver.context, add, addJoin() {}, joinedEntity: () => binding },
    options,
    'none',
    true,
  );
  const loads = optionsByRoot(
    options.filter((option) => option instanceof LoadOption),
    returning.items.filter((item) => item instanceof EntityRef),
  );
  const items = returning.items.map((item) =>
    item instanceof EntityRef
      ? builder.layout(resolver.scope.entity(item), item.mapper, loads.get(item) ?? [])
      : add(resolver.expr(item)),
  );
  checkRowLevel(exprs, 'returning()');
  return {
    select: selectNode({ columns: numbered(exprs), from: binding.close() }),
    shape: { keys: returning.keys, items, repeatsRows: false },
  };
}

export function resolveChange(spec: ChangeSpec, setting: Setting): ResolvedChange {
  const { kind, target } = spec;
  const { mapper } = target;
  setting.hierarchies.require(mapper);
  if (kind === 'update' && spec.set.size === 0)
    throw new InvalidStatementError(`update(${mapper.name}) sets nothing. Call set() with at least one field.`);
  const binding = new TableBinding(mapper, false);
  const resolver = resolverFor(target, binding, contextOf(setting, spec.options));
  const where = allOf([resolver.condition(spec.where), entityFilter(target, binding, resolver.context)]);
  checkRowLevel([where], 'where()');
  const set = kind === 'update' ? withAutomaticChanges(spec.set, resolver, binding) : [];
  return {
    kind,
    mapper,
    where,
    set,
    target: binding.root,
    from: binding.close(),
    guard: ownedBy(binding.root, setting.tenant),
    returning: resolveReturning(spec, binding.root, setting),
    fields: binding.usedFields,
  };
}

/** The row that an upsert could not insert. */
class IncomingBinding extends TableBinding {
  readonly source = newSource('incoming');

  protected override findField(field: Field): Expr {
    return columnOf(this, field.column);
  }
}

export interface ResolvedConflict extends Conflict {
  readonly fields: readonly Field[];
  readonly changes: readonly FieldChange[];
}

export function resolveConflict(
  spec: WriteSpec,
  conflict: ConflictSpec,
  root: TableFrom,
  setting: Setting,
): ResolvedConflict {
  const { mapper } = spec.target;
  if (mapper.parts.length > 1)
    throw new InvalidStatementError(
      `onConflict() works on one table, and ${mapper.name} has several. Use session.merge().`,
    );
  const target = conflict.target.map((field) => field.column);
  const rules = [
    root.table.primaryKey,
    ...root.table.indexes.filter((index) => index.unique).map((index) => index.columns),
  ];
  if (!rules.some((rule) => rule.length === target.length && rule.every((column) => target.includes(column)))) {
    throw new InvalidStatementError(
      `The target of onConflict(), ${describeKey(conflict.target)}, is not the primary key or a unique rule of ${mapper.name}.`,
    );
  }
  const binding = new TableBinding(mapper, false, root);
  const incoming = new IncomingBinding(mapper, false);
  const resolver = resolverFor(spec.target, binding, contextOf(setting, spec.options));
  resolver.scope.entities.set(conflict.incoming, incoming);
  const changes = conflict.set.size === 0 ? [] : withAutomaticChanges(conflict.set, resolver, binding);
  const set = changes.map((change) => ({ column: change.field.column, value: change.value }));
  return {
    target,
    incoming: incoming.source,
    set,
    where: set.length === 0 ? undefined : ownedBy(root, setting.tenant),
    fields: conflict.target,
    changes,
  };
}
