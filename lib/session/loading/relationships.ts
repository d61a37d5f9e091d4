import { MultipleResultsError } from '../../errors.js';
import type { Field, ForeignKey, Relationship } from '../../mapping/model.js';
import { EntityRef, fieldRefOf, RelationshipAttribute, TokenRef } from '../../mapping/refs.js';
import { pointsSomewhere } from '../../objects/links.js';
import { findState } from '../../objects/registry.js';
import type { ObjectState } from '../../objects/state.js';
import { type StatementOption, shardOf } from '../../query/options.js';
import { isFiltered } from '../../query/resolve/layouts.js';
import { Select } from '../../query/select.js';
import { type JoinSpec, type SelectSpec, selectSpec } from '../../query/spec.js';
import { allOf, equals, value } from '../../sql/nodes.js';
import { unresolved } from '../../sql/operands.js';
import type { Expr } from '../../sql/tree.js';
import { rewrite } from '../../sql/walk.js';
import { chunks, getOrCreate, groupBy } from '../../support.js';
import { type Key, keyOfValues } from '../../values/keys.js';
import { type Row, TEXT } from '../../values/types.js';
import { KEYS_PER_STATEMENT } from '../read-back.js';
import { followingMoves } from '../relocation.js';
import { ensureColumns, inParallel } from './columns.js';
import { isLoaded, takeMembers } from './members.js';
import { hasKey, type Occasion, onShardOf, type Querier } from './queries.js';

export interface LoadPlan extends Partial<Occasion> {
  /** Conditions from `and()`. */
  readonly extra?: Expr | undefined;
  /** The rest of a path, and the criteria of the query that asked. Without them, each owner's own apply. */
  readonly loadOptions?: readonly StatementOption[];
  /** Leave alone what is loaded, even through a filter. */
  readonly onlyMissing?: boolean;
  /** Load even what is loaded. */
  readonly force?: boolean;
}

/** How the owners' keys find their members. */
interface Route {
  /** The owner's fields that the members are matched by. */
  readonly ownerFields: readonly Field[];
  /** The members are on their owner's shard. */
  readonly isLocal: boolean;
  /** The statement reads the owners' rows too. */
  readonly isJoin?: boolean;
  clauses(keys: readonly Row[], token: string | undefined): Partial<SelectSpec> & { readonly matched: readonly Expr[] };
}

function routeOf(relationship: Relationship, extra: Expr | undefined): Route {
  const { foreignKey, association, target, plain } = relationship;
  const byColumns =
    (ref: EntityRef, fields: readonly Field[], joins: readonly JoinSpec[] = []) =>
    (keys: readonly Row[]) => ({
      matched: fields.map((field) => ref.column(field).node),
      from: [ref],
      joins,
      where: allOf([hasKey(ref, fields, keys), extra]),
    });
  if (plain && foreignKey) {
    const [near, far] =
      relationship.kind === 'belongsTo'
        ? [foreignKey.fields, foreignKey.targets]
        : [foreignKey.targets, foreignKey.fields];
    return { ownerFields: near, isLocal: foreignKey.sameShard, clauses: byColumns(target.ref, far) };
  }
  if (plain && association) {
    const { mapper, toOwner, toTarget } = association;
    const on = allOf(
      toTarget.fields.map((field, i) =>
        equals(mapper.ref.column(field).node, target.ref.column(toTarget.targets[i]).node),
      ),
    );
    const joins: JoinSpec[] = [{ type: 'inner', target: target.ref, path: undefined, on }];
    return {
      ownerFields: toOwner.targets,
      isLocal: toOwner.sameShard && (toTarget.sameShard || !target.isSharded),
      clauses: byColumns(mapper.ref, toOwner.fields, joins),
    };
  }
  // Any other join is run as it is written, from the owners' own rows. Routing then sees which shards it needs.
  const owner = new EntityRef(relationship.owner, { role: 'parent' });
  const { primaryKey } = relationship.owner;
  return {
    ownerFields: primaryKey,
    isLocal: false,
    isJoin: true,
    clauses: (keys, token) => ({
      ...byColumns(owner, primaryKey)(keys),
      joins: [
        {
          type: 'inner',
          target: undefined,
          path: new RelationshipAttribute(owner, relationship.key, undefined, extra),
          on: undefined,
        },
      ],
      where: allOf([
        hasKey(owner, primaryKey, keys),
        token === undefined ? undefined : equals(unresolved(new TokenRef(owner), TEXT), value(TEXT, token)),
      ]),
    }),
  };
}

function renameOwner(expr: Expr, from: readonly EntityRef[], to: EntityRef): Expr {
  return rewrite(expr, {
    expr(node) {
      const ref = fieldRefOf(node);
      return ref && from.includes(ref.owner) ? to.column(ref.field).node : undefined;
    },
  });
}

/** The relationship's own order, in terms of the occurrence that the load selects. */
function orderOf(relationship: Relationship, selected: EntityRef): SelectSpec['orderBy'] {
  return relationship.orderBy.map((term) => ({
    ...term,
    expr: renameOwner(term.expr, [relationship.targetRef, relationship.target.ref], selected),
  }));
}

/** What the database holds for each owner, without changing the owners. */
export function fetchMembers(
  querier: Querier,
  owners: readonly ObjectState[],
  relationship: Relationship,
  plan: LoadPlan,
): Promise<Map<ObjectState, ObjectState[]>> {
  return followingMoves(() => queryMembers(querier, owners, relationship, plan));
}

async function queryMembers(
  querier: Querier,
  owners: readonly ObjectState[],
  relationship: Relationship,
  plan: LoadPlan,
): Promise<Map<ObjectState, ObjectState[]>> {
  const route = routeOf(relationship, plan.extra);
  const selected = new RelationshipAttribute(relationship.owner.ref, relationship.key).targetRef;
  const { isJoin } = route;
  await ensureColumns(querier, owners, () => route.ownerFields, plan);
  const valuesOf = (owner: ObjectState) =>
    route.ownerFields.map(({ index }) =>
      relationship.kind === 'belongsTo' && !isJoin ? owner.values[index] : owner.stored(index),
    );
  const members = new Map(owners.map((owner) => [owner, [] as ObjectState[]]));
  const asked = owners.filter((owner) => valuesOf(owner).every((part) => part !== null && part !== undefined));
  const byShard = groupBy(asked, (owner) => (route.isLocal || isJoin ? onShardOf(owner).shard : undefined));
  const groups = [...byShard].flatMap(([token, group]) =>
    [...groupBy(group, (owner) => plan.loadOptions ?? owner.loadOptions)].flatMap(([options = [], same]) =>
      Array.from(chunks(same, KEYS_PER_STATEMENT), (some) => ({ token, options, some })),
    ),
  );

  await inParallel(querier, groups, async ({ token, options, some }) => {
    const byKey = groupBy(some, (owner) => keyOfValues(valuesOf(owner)));
    const { matched, ...clauses } = route.clauses(
      Array.from(byKey.values(), ([owner]) => valuesOf(owner)),
      token,
    );
    const keyNames = matched.map((_, i) => `key${i}`);
    const selection = { keys: ['member', ...keyNames], items: [selected, ...matched] };
    const applying = plan.purpose === 'cascade' ? [] : options;
    const statement = new Select({
      ...selectSpec(selection, undefined, applying),
      ...clauses,
      orderBy: orderOf(relationship, selected),
    });
    const shard = route.isLocal && token !== undefined && shardOf(applying) === undefined ? { shard: token } : {};
    const rows = await querier.query(statement, {
      signal: plan.signal,
      loose: plan.loose,
      purpose: plan.purpose ?? 'relationship',
      options: plan.options?.replica ? { ...shard, replica: true } : shard,
      loadedFrom: some[0],
    });
    const found = new Map<Key, Set<ObjectState>>();
    for (const row of rows) {
      const cells = row as Record<string, unknown>;
      const state = findState(cells.member);
      if (state) getOrCreate(found, keyOfValues(keyNames.map((name) => cells[name])), () => new Set()).add(state);
    }
    for (const [key, states] of found) for (const owner of byKey.get(key) ?? []) members.set(owner, [...states]);
  });
  return members;
}

/** The parent from the identity map, where that is sure to be what a query would give. */
function parentInMemory(
  querier: Querier,
  child: ObjectState,
  key: ForeignKey,
  relationship: Relationship,
  plan: LoadPlan,
): ObjectState | undefined {
  const options = plan.loadOptions ?? child.loadOptions ?? [];
  if (
    plan.purpose !== 'cascade' &&
    (querier.hasHooks ||
      plan.extra ||
      isFiltered(relationship, options) ||
      (!key.sameShard && shardOf(options) !== undefined))
  )
    return undefined;
  const { unit } = querier;
  const parent = pointsSomewhere(child, key) ? unit.findParent(child, key) : undefined;
  return parent &&
    !unit.objects.isStale(parent) &&
    !parent.values.some((held, i) => held === undefined && !parent.mapper.fields[i].spec.deferred)
    ? parent
    : undefined;
}

/** Loads one relationship for many owners, with one query for each shard. */
export async function loadRelationship(
  querier: Querier,
  states: Iterable<ObjectState>,
  relationship: Relationship,
  plan: LoadPlan = {},
): Promise<void> {
  const { unit } = querier;
  const isCascade = plan.purpose === 'cascade';
  const { foreignKey } = relationship;
  let owners = [...states].filter((state) => state.mapper.isA(relationship.owner) && state.status !== 'deleted');
  // A query's own load gives what that query asks for, whatever filter an earlier one had.
  const isAsked = plan.loadOptions !== undefined && !plan.onlyMissing;
  const narrows =
    isAsked && (plan.extra !== undefined || (relationship.many && isFiltered(relationship, plan.loadOptions)));
  owners = owners.filter(
    (owner) => ((plan.force || narrows) && !owner.isNew) || !isLoaded(unit, owner, relationship, isCascade || isAsked),
  );
  if (relationship.kind === 'belongsTo' && relationship.plain && foreignKey && !plan.force) {
    owners = owners.filter((child) => {
      const parent = parentInMemory(querier, child, foreignKey, relationship, plan);
      if (parent) takeMembers(unit, child, relationship, [parent], false);
      return !parent;
    });
  }
  if (owners.length === 0) return;
  for (const [owner, members] of await fetchMembers(querier, owners, relationship, plan)) {
    if (!relationship.many && members.length > 1 && relationship.orderBy.length === 0 && !isCascade) {
      throw new MultipleResultsError(
        `${relationship.subject} is a to-one, but several rows match. Make the key unique, or give the relationship an orderBy to take the first.`,
      );
    }
    const options = plan.loadOptions ?? owner.loadOptions ?? [];
    const partial = !isCascade && (plan.extra !== undefined || isFiltered(relationship, options));
    takeMembers(unit, owner, relationship, relationship.many || isCascade ? members : members.slice(0, 1), partial);
  }
}
