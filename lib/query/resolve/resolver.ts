import { InvalidStatementError } from '../../errors.js';
import type { Hierarchies } from '../../mapping/catalog.js';
import { FieldRef, fieldRefOf, RelatedTest, TokenRef } from '../../mapping/refs.js';
import { allOf, call, conjuncts, isCall } from '../../sql/nodes.js';
import { NestedSelect } from '../../sql/operands.js';
import type { Expr, UnresolvedNode } from '../../sql/tree.js';
import { isSameType } from '../../sql/typing.js';
import { MAX_EXPRESSION_DEPTH, tooDeep, Walker } from '../../sql/walk.js';
import { BOOLEAN } from '../../values/types.js';
import type { CriteriaOption } from '../options.js';
import type { DerivedRef } from '../subquery.js';
import { OutputRef } from '../subquery.js';
import type { Tenant } from '../tenancy.js';
import type { OpenQuery } from './bindings.js';
import { keyBetween, tokensOf } from './same-shard.js';
import type { Scope } from './scope.js';

/** What holds for a whole statement, or for a part of it. */
export interface Context {
  readonly hierarchies: Hierarchies;
  readonly tenant: Tenant | undefined;
  readonly criteria: readonly CriteriaOption[];
  /** The statement loads a relationship. */
  readonly isLoader: boolean;
  /** How many selects are around this one. */
  readonly depth: number;
  /** Selects and expressions hold each other, so the way into a select is handed down. */
  readonly nested: {
    select(node: UnresolvedNode, nested: NestedSelect, args: readonly Expr[], resolver: Resolver): Expr;
    related(test: RelatedTest, resolver: Resolver): Expr;
    derived(ref: DerivedRef, context: Context, outer: Scope | undefined): OpenQuery;
  };
}

/** Replaces the names in expressions by the columns that they mean in one scope. */
export class Resolver {
  readonly context: Context;
  readonly scope: Scope;
  readonly #walker = new Walker({ expr: (node) => this.#visit(node) });
  #depth = 0;

  constructor(context: Context, scope: Scope) {
    this.context = context;
    this.scope = scope;
  }

  expr(node: Expr): Expr {
    return this.#visit(node);
  }

  /** A WHERE or an ON. */
  condition(node: Expr | undefined): Expr | undefined {
    if (!node) return undefined;
    return allOf([this.expr(node), ...conjuncts(node).map((term) => this.#sameShard(term))]);
  }

  /** Ids may repeat on different shards, and a foreign key means the row on its own. */
  #sameShard(term: Expr): Expr | undefined {
    if (!isCall(term, 'eq')) return undefined;
    const [left, right] = term.args.map(fieldRefOf);
    const tokens = left && right && keyBetween(left, right) && tokensOf([left, this.scope], [right, this.scope]);
    return tokens && call('sameShard', BOOLEAN, tokens);
  }

  #visit(node: Expr): Expr {
    if (node.kind === 'value') return node;
    if (++this.#depth > MAX_EXPRESSION_DEPTH) throw tooDeep('expressions', MAX_EXPRESSION_DEPTH);
    const position = this.scope.adapter && this.scope.adaptedPosition(node);
    let resolved: Expr;
    if (position !== undefined && this.scope.adapter) resolved = this.scope.adapter.column(position);
    else resolved = node.kind === 'unresolved' ? this.#name(node) : this.#walker.children(node);
    this.#depth--;
    if (resolved.type.name === 'unknown' && node.type.name !== 'unknown') return { ...resolved, type: node.type };
    if (this.#depth > 0 && !isSameType(resolved.type, node.type) && node.type.name !== 'unknown') {
      throw new InvalidStatementError(
        'The branches of the set operation differ in the type of this column, so take it from the combined select: stmt.selected.',
      );
    }
    return resolved;
  }

  #name(node: UnresolvedNode): Expr {
    const { target } = node;
    if (target instanceof FieldRef) return this.scope.entity(target.owner).field(target.field);
    if (target instanceof OutputRef) return this.scope.subquery(target.owner).column(target.index);
    if (target instanceof RelatedTest) return this.context.nested.related(target, this);
    if (target instanceof NestedSelect)
      return this.context.nested.select(
        node,
        target,
        node.args.map((arg) => this.#visit(arg)),
        this,
      );
    const token =
      target instanceof TokenRef && (target.owner ? this.scope.entity(target.owner).token() : this.scope.first?.());
    if (!token)
      throw new InvalidStatementError('identityToken() needs an entity here. Name one: identityToken(Entity).');
    return token;
  }
}
