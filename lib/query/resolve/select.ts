import { InvalidStatementError } from '../../errors.js';
import type { Hierarchies } from '../../mapping/catalog.js';
import { EntityRef } from '../../mapping/refs.js';
import { allOf, numbered, selectNode } from '../../sql/nodes.js';
import type { Expr, Query, SelectNode } from '../../sql/tree.js';
import { isSliced, windowsOf } from '../../sql/walk.js';
import { decodeCursor } from '../cursor.js';
import { CriteriaOption, LoadOption, type StatementOption } from '../options.js';
import type { Shape } from '../shape.js';
import type { SelectSpec } from '../spec.js';
import type { Tenant } from '../tenancy.js';
import type { EntityBinding } from './bindings.js';
import { NESTED, unwrap } from './derived.js';
import { type Joining, LayoutBuilder } from './layouts.js';
import { optionsByRoot } from './load-tree.js';
import { OpenSelect } from './open-select.js';
import { afterRow, orderSignature, tellingRowsApart, totalOrder } from './paging.js';
import type { Context } from './resolver.js';
import { Wrapper } from './wrapper.js';

/** Why a statement is run, as far as that changes its meaning. */
export interface Setting {
  readonly hierarchies: Hierarchies;
  readonly tenant?: Tenant | undefined;
  /** A refresh, and a load for a cascade, must see every row, so criteria do not apply to them. */
  readonly purpose?: 'query' | 'stream' | 'relationship' | 'cascade' | 'columns';
}

export interface ResolvedSelect {
  readonly query: Query;
  readonly shape: Shape;
}

export function contextOf({ hierarchies, tenant, purpose }: Setting, options: readonly StatementOption[]): Context {
  const criteria =
    purpose === 'columns' || purpose === 'cascade' ? [] : options.filter((option) => option instanceof CriteriaOption);
  return { hierarchies, tenant, criteria, isLoader: purpose === 'relationship', depth: 0, nested: NESTED };
}

/** The outermost select, which may come to be wrapped in others while its result is laid out. */
class Outermost {
  readonly user: OpenSelect;
  stage: OpenSelect | Wrapper;
  readonly #wrappers: Wrapper[] = [];

  constructor(user: OpenSelect) {
    this.user = user;
    this.stage = user;
  }

  wrap(): void {
    this.stage = new Wrapper(this.stage);
    this.#wrappers.push(this.stage);
  }

  /** An expression of the user's select, as the present stage sees it. */
  lift(expr: Expr): Expr {
    return this.#wrappers.reduce((lifted, wrapper) => wrapper.lift(lifted), expr);
  }

  entity(ref: EntityRef): EntityBinding {
    return this.#wrappers.reduce((lifted, wrapper) => wrapper.liftEntity(lifted), this.user.scope.entity(ref));
  }
}

/** A first pass, on a select of its own, that finds out which eager joins there will be. */
function surveyLoads(
  spec: SelectSpec,
  context: Context,
  joining: Joining,
  useDefaults: boolean,
): { joins: boolean; repeats: boolean; contains: boolean } {
  const hasDefault = (ref: EntityRef | Expr) =>
    ref instanceof EntityRef &&
    context.hierarchies
      .family(ref.mapper)
      .some((mapper) => [...mapper.relationships.values()].some(({ load }) => load === 'joined'));
  const mayJoin =
    spec.options.some((option) => option instanceof LoadOption && option.strategy !== 'selectin') ||
    (useDefaults && spec.selection.items.some(hasDefault));
  if (!mayJoin) return { joins: false, repeats: false, contains: false };
  const outermost = new Outermost(new OpenSelect(spec, context, undefined));
  const before = outermost.user.steps.length;
  const { builder } = layOut(
    outermost,
    spec.selection.items.filter((item) => item instanceof EntityRef),
    joining,
    useDefaults,
  );
  return {
    joins: outermost.user.steps.length > before,
    repeats: builder.repeatsRows,
    contains: builder.containsCollection,
  };
}

function layOut(
  outermost: Outermost,
  items: readonly (EntityRef | Expr)[],
  joining: Joining,
  useDefaults: boolean,
): { builder: LayoutBuilder; items: Shape['items'] } {
  const { user, stage } = outermost;
  const { options, selection } = user.spec;
  const builder = new LayoutBuilder(
    {
      context: user.context,
      add: (expr) => stage.add(expr),
      addJoin(step, order) {
        stage.steps.push(step);
        stage.orderBy.push(...order);
      },
      joinedEntity(ref) {
        if (!user.scope.reads(ref))
          throw new InvalidStatementError(
            `containsEager() needs ${ref.name} in the statement's joins. Join it, or use joinedLoad().`,
          );
        return outermost.entity(ref);
      },
    },
    options,
    joining,
    useDefaults,
  );
  const loads = optionsByRoot(
    options.filter((option) => option instanceof LoadOption),
    items.filter((item) => item instanceof EntityRef),
  );
  const lay = (item: EntityRef | Expr, i: number) => {
    if (item instanceof EntityRef) return builder.layout(outermost.entity(item), item.mapper, loads.get(item) ?? []);
    return stage.add(outermost.lift(item), selection.keys?.[i]);
  };
  return { builder, items: items.map(lay) };
}

/** Gives the select a total order, and starts it after the cursor's row. */
function applyPage(
  outermost: Outermost,
  items: readonly (EntityRef | Expr)[],
  page: NonNullable<SelectSpec['page']>,
  isReduced: boolean,
): { keys: Expr[]; signature: string } {
  const { user } = outermost;
  const selected = items.flatMap((item) => {
    if (!(item instanceof EntityRef)) return [item];
    const binding = user.scope.entity(item);
    return [
      ...item.mapper.primaryKey.map((field) => binding.field(field)),
      ...(item.mapper.isSharded ? [binding.token()] : []),
    ];
  });
  const order = totalOrder(user.orderBy, tellingRowsApart(user, selected, user.isGroupedWith(selected)));
  user.orderBy = [...order];
  if (isReduced) outermost.wrap();
  const { stage } = outermost;
  const signature = orderSignature(order);
  if (page.after !== undefined)
    stage.where = allOf([
      stage.where,
      afterRow(
        stage.orderBy,
        decodeCursor(
          page.after,
          signature,
          order.map((term) => term.expr.type),
        ),
      ),
    ]);
  stage.limit = page.size + 1;
  return { keys: order.map((term) => term.expr), signature };
}

/** Sends raw SQL as it is when the select around it only picks columns, so that its order and its syntax stay its own. */
function bareRaw(select: SelectNode, shape: Shape): Query | undefined {
  const { from } = select;
  if (
    from?.kind !== 'derived' ||
    from.query.kind !== 'raw' ||
    select.where ||
    select.distinct ||
    select.orderBy.length > 0 ||
    isSliced(select) ||
    select.groupBy.length > 0
  )
    return undefined;
  if (!select.columns.every(({ expr }) => expr.kind === 'column' || expr.kind === 'shardId')) return undefined;
  const needed = new Set(
    shape.items.flatMap((item) => (typeof item === 'number' ? [item] : item.variants[0].positions)),
  );
  const columns = select.columns.map(({ expr }, i) => {
    if (expr.kind === 'column')
      return { label: expr.name, type: expr.type, role: needed.has(i) ? undefined : ('optional' as const) };
    return { label: 'shard', type: expr.type, role: 'shardId' as const };
  });
  return { ...from.query, columns };
}

/** Turns a user's select into the tree that shards run, and says how to read its rows. */
export function resolveSelect(spec: SelectSpec, setting: Setting): ResolvedSelect {
  const context = contextOf(setting, spec.options);
  const joining = setting.purpose === 'stream' ? 'toOne' : 'all';
  const useDefaults = setting.purpose !== 'columns' && setting.purpose !== 'cascade';
  const loads = surveyLoads(spec, context, joining, useDefaults);
  const outermost = new Outermost(new OpenSelect(spec, context, undefined));
  const { user } = outermost;
  const items = spec.selection.items.map((item) => (item instanceof EntityRef ? item : user.resolver.expr(item)));

  const isReduced = () => {
    const exprs = items.flatMap((item) => (item instanceof EntityRef ? [] : [item]));
    return (
      spec.distinct ||
      user.isGroupedWith(exprs) ||
      windowsOf(selectNode({ columns: numbered(exprs), orderBy: user.orderBy })).length > 0
    );
  };
  if (spec.page && loads.contains)
    throw new InvalidStatementError(
      'page() cannot go with containsEager() of a collection. Use selectinLoad() or joinedLoad().',
    );
  const page = spec.page && applyPage(outermost, items, spec.page, isReduced());
  const slice = loads.contains ? { offset: user.offset, limit: user.limit } : undefined;
  if (slice) [user.offset, user.limit] = [0, undefined];
  const { stage } = outermost;
  if (
    loads.joins &&
    ((stage === user && isReduced()) || (loads.repeats && (stage.limit !== undefined || stage.offset > 0)))
  )
    outermost.wrap();

  const laid = layOut(outermost, items, joining, useDefaults);
  const cursor = page && {
    positions: page.keys.map((key) => outermost.stage.add(outermost.lift(key))),
    signature: page.signature,
  };
  const shape: Shape = {
    keys: spec.selection.keys,
    items: laid.items,
    repeatsRows: laid.builder.repeatsRows,
    slice,
    cursor,
  };
  const select = outermost.stage.close();
  return { query: bareRaw(select, shape) ?? unwrap(select), shape };
}
