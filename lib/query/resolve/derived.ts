import { InvalidStatementError } from '../../errors.js';
import { fieldRefOf } from '../../mapping/refs.js';
import { ExprList } from '../../sql/fingerprint.js';
import { itemsOf, mayBeNull, optionalSources, unlessNull, value } from '../../sql/nodes.js';
import type { NestedSelect } from '../../sql/operands.js';
import type { Expr, Query, SelectNode, SetOperator, UnresolvedNode } from '../../sql/tree.js';
import { comparand, widen } from '../../sql/typing.js';
import { isGrouped, isSliced, rewrite, visit, windowsOf } from '../../sql/walk.js';
import { getOrCreate, present } from '../../support.js';
import { type SqlType, TEXT } from '../../values/types.js';
import { specOfSelect } from '../select.js';
import type { SelectSpec } from '../spec.js';
import type { DerivedRef } from '../subquery.js';
import { checkRawSql } from '../tenancy.js';
import { type Extra, type OpenColumn, type OpenQuery, TableBinding } from './bindings.js';
import { OpenSelect } from './open-select.js';
import { resolveRelated } from './related.js';
import { type Context, Resolver } from './resolver.js';
import { keyBetween, tokensOf } from './same-shard.js';
import { Scope } from './scope.js';

/** Takes away a select that only repeats the columns of the set operation under it. */
export function unwrap(select: SelectNode): Query {
  const { from, columns } = select;
  if (from?.kind !== 'derived' || from.cte || from.query.kind !== 'set') return select;
  if (
    select.where ||
    select.distinct ||
    select.lock ||
    select.orderBy.length > 0 ||
    isSliced(select) ||
    isGrouped(select)
  )
    return select;
  let first: Query = from.query;
  while (first.kind === 'set') first = first.branches[0];
  const labels = first.kind === 'select' ? first.columns.map((output) => output.label) : [];
  const repeats =
    columns.length === labels.length &&
    columns.every(({ label, expr }, i) => expr.kind === 'column' && expr.name === labels[i] && label === labels[i]);
  return repeats ? from.query : select;
}

function convertColumns(select: SelectNode, convert: (expr: Expr, index: number) => Expr): SelectNode {
  const columns = select.columns.map((output, i) => ({ ...output, expr: convert(output.expr, i) }));
  if (!select.distinct) return { ...select, columns };
  // DISTINCT can be ordered only by its own columns.
  const before = select.columns.map((output) => new ExprList([output.expr]));
  const orderBy = select.orderBy.map((term) => ({
    ...term,
    expr: columns[before.findIndex((list) => list.has(term.expr))]?.expr ?? term.expr,
  }));
  return { ...select, columns, orderBy };
}

class OpenSet implements OpenQuery {
  protected readonly branches: OpenSelect[];
  protected readonly types: SqlType[];
  readonly #op: SetOperator;
  readonly #ref: DerivedRef;
  readonly #extras = new Map<number, Map<Extra, number>>();

  constructor(op: SetOperator, ref: DerivedRef, branches: OpenSelect[]) {
    this.#op = op;
    this.#ref = ref;
    this.types = ref.outputs.map((output) => output.type);
    this.branches = branches;
  }

  column(index: number): OpenColumn {
    return { label: this.branches[0].column(index).label, type: this.types[index], nullable: true };
  }

  extra(position: number, what: Extra): number {
    return getOrCreate(
      getOrCreate(this.#extras, position, () => new Map()),
      what,
      () => {
        const type = what === 'token' ? TEXT : what.type;
        const index = this.types.push(type) - 1;
        // A recursive step reads these columns itself, so the first branch must have the new one before it is asked.
        this.#extras.get(position)?.set(what, index);
        for (const branch of this.branches) branch.addApart(branch.beside(position, what) ?? value(type, null));
        return index;
      },
    );
  }

  identity(): number[] | undefined {
    if (this.#op === 'unionAll') return undefined;
    // Entities with one id on two shards are two rows.
    this.#ref.outputs.forEach(({ origin }, i) => {
      if (!origin || !this.branches[0].spec.selection.items.includes(origin.owner)) return;
      const { mapper } = origin.owner;
      if (origin.field === mapper.primaryKey[0] && !mapper.keyGivesShard) this.extra(i, 'token');
    });
    return this.types.flatMap((type, i) => (type.name === 'json' ? [] : [i]));
  }

  close(): Query {
    const branches = this.branches.map((branch) =>
      unwrap(convertColumns(branch.close(), (expr, i) => widen(expr, this.types[i]))),
    );
    return { kind: 'set', op: this.#op, branches };
  }
}

class OpenRecursion extends OpenSet {
  constructor(ref: DerivedRef, base: SelectSpec, step: SelectSpec, self: DerivedRef, context: Context) {
    super('unionAll', ref, [new OpenSelect(base, context, undefined).selectAll()]);
    const derived: Context['nested']['derived'] = (other, inner, outer) =>
      other === self ? this : context.nested.derived(other, inner, outer);
    this.branches.push(
      new OpenSelect(step, { ...context, nested: { ...context.nested, derived } }, undefined).selectAll(),
    );
  }

  override close(): Query {
    const query = super.close();
    const step = query.kind === 'set' ? query.branches[1] : query;
    let references = 0;
    visit(step, {
      from(from) {
        if (from.kind === 'recursion') references++;
        else if (from.kind === 'derived' && from.cte === 'recursive') references--;
      },
    });
    const self = step.kind === 'select' ? itemsOf(step.from).find((item) => item.kind === 'recursion') : undefined;
    const isPlain =
      step.kind === 'select' &&
      !step.distinct &&
      !isGrouped(step) &&
      !isSliced(step) &&
      step.orderBy.length === 0 &&
      windowsOf(step).length === 0;
    if (!self || references !== 1 || !isPlain || optionalSources(step.from).includes(self.source)) {
      throw new InvalidStatementError(
        'The step of recursiveCte() must read the CTE once, in its own FROM and not on the far side of an outer join, without grouping, order, limit or distinct().',
      );
    }
    return query;
  }
}

class OpenRaw implements OpenQuery {
  readonly #fragment: Expr;
  readonly #columns: OpenColumn[] = [];

  constructor(fragment: Expr) {
    this.#fragment = fragment;
  }

  column(index: number): OpenColumn {
    return this.#columns[index];
  }

  extra(): undefined {
    return undefined;
  }

  named(label: string, type: SqlType): number {
    const known = this.#columns.findIndex((column) => column.label === label);
    return known >= 0 ? known : this.#columns.push({ label, type, nullable: true }) - 1;
  }

  close(): Query {
    return { kind: 'raw', fragment: this.#fragment, columns: this.#columns };
  }
}

/** A whole statement in raw SQL has a FROM that we cannot see, so a column in it stands for its table and name. */
export function resolveRaw(fragment: Expr, context: Context): Expr {
  const named = rewrite(fragment, {
    expr(node) {
      const ref = fieldRefOf(node);
      if (!ref || ref.owner.alias) return undefined;
      const parts = [{ identifier: ref.field.table.name }, '.', { identifier: ref.field.column.name }];
      return { kind: 'fragment', type: node.type, parts, args: [], perRow: true };
    },
  });
  return new Resolver(context, new Scope(undefined)).expr(named);
}

function openDerived(ref: DerivedRef, context: Context, outer: Scope | undefined): OpenQuery {
  const { body } = ref;
  switch (body.kind) {
    case 'select':
      return new OpenSelect(body, context, outer).selectAll();
    case 'set':
      return new OpenSet(
        body.op,
        ref,
        body.branches.map((branch) => new OpenSelect(branch, context, outer).selectAll()),
      );
    case 'recursive':
      return new OpenRecursion(ref, body.base, body.step, body.self, context);
    case 'raw':
      checkRawSql(context.tenant);
      return new OpenRaw(resolveRaw(body.fragment, context));
    case 'self':
      throw new InvalidStatementError(
        'The argument of a recursive step is used outside that step. Use the CTE that recursiveCte() returns.',
      );
  }
}

/**
 * A limit picks rows from all shards, so an IN along a foreign key whose ids may repeat must compare their shards too.
 * Adds the inner row's shard to the select, and gives the outer row's. A group of equal ids has no one shard.
 */
function addShardToIn(node: UnresolvedNode, arg: Expr, open: OpenSelect, outer: Scope): Expr | undefined {
  const { limit, offset, distinct, selection } = open.spec;
  if ((limit === undefined && offset === 0) || distinct || open.columns.length > 1) return undefined;
  const [near, far] = [node.args[0], selection.items[0]].map(fieldRefOf);
  const key = near && far && keyBetween(near, far);
  const member = open.columns[0].expr;
  if (!key || key.targets[0].spec.generated === 'cluster' || open.isGroupedWith([member])) return undefined;
  // Asking a subquery for the shard would split its groups and distinct rows.
  const areTables = [outer.entity(near.owner), open.scope.entity(far.owner)].every(
    (end) => end instanceof TableBinding,
  );
  const tokens = areTables && tokensOf([near, outer], [far, open.scope]);
  if (!tokens) return undefined;
  // A NULL must leave the answer unknown, whichever shard it is on.
  const beside = (id: Expr, token: Expr) => (mayBeNull(id) ? unlessNull(id, token) : token);
  open.addApart(beside(member, tokens[1]));
  return beside(arg, tokens[0]);
}

function resolveNested(
  node: UnresolvedNode,
  { mode, select }: NestedSelect,
  given: readonly Expr[],
  outer: Resolver,
): Expr {
  const open = new OpenSelect(specOfSelect(select, 'A subquery'), outer.context, outer.scope).selectAll();
  const token = mode === 'in' ? addShardToIn(node, given[0], open, outer.scope) : undefined;
  const args = token ? [...given, token] : given;
  const closed = open.close();
  const query =
    mode === 'in' ? convertColumns(closed, (expr, i) => comparand(expr, present(args[i]).type, 'in()')) : closed;
  return { kind: 'subquery', type: node.type, mode, args, query: unwrap(query), comparesShards: token !== undefined };
}

export const NESTED: Context['nested'] = { select: resolveNested, related: resolveRelated, derived: openDerived };
