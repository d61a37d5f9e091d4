import { InvalidStatementError } from '../../errors.js';
import { EntityRef } from '../../mapping/refs.js';
import type { FromRef, JoinSpec, SelectSpec } from '../spec.js';
import { clausesOf, joinTarget, namesIn, namesInJoin, readsInside } from './inference.js';
import { fromRefOf, type Scope } from './scope.js';

/** One item of FROM. Without a join it stands beside the others, and WHERE must link it. */
export interface FromEntry {
  readonly ref: FromRef;
  readonly join?: JoinSpec;
  /** The statement names the association table of this join, so that must not be hidden. */
  readonly showsThrough?: boolean;
}

const isPlainEntity = (ref: FromRef): ref is EntityRef => ref instanceof EntityRef && !ref.alias;

/** Whether naming `ref` means the FROM item `item`. */
function covers(item: FromRef, ref: FromRef): boolean {
  return (
    fromRefOf(item) === fromRefOf(ref) ||
    (isPlainEntity(item) && isPlainEntity(ref) && item.mapper.overlaps(ref.mapper))
  );
}

function checkNoOverlap(items: readonly FromRef[], added: FromRef): void {
  const clash = items.find(
    (item) =>
      fromRefOf(item) === fromRefOf(added) ||
      (isPlainEntity(item) && isPlainEntity(added) && item.mapper.root === added.mapper.root),
  );
  if (!clash) return;
  const name = added instanceof EntityRef ? added.mapper.name : undefined;
  throw new InvalidStatementError(
    name === undefined || fromRefOf(added) !== added
      ? 'This subquery is in FROM twice. Call subquery() again for a second occurrence.'
      : `${added.name} has a table in common with ${clash.name}, which is already in FROM. Use an alias: const other = aliased(${name}), then join(other, condition) or join(relationship.ofType(other)).`,
  );
}

/** Of several classes of one hierarchy, the select reads the one that it selects whole, or else the most special. */
function mergeRelatives(names: readonly FromRef[], spec: SelectSpec): FromRef[] {
  const selected = namesIn(spec.selection.items);
  const merged: FromRef[] = [];
  for (const ref of names) {
    const at = merged.findIndex((item) => covers(item, ref));
    const kept = merged[at];
    if (at < 0) merged.push(ref);
    else if (isPlainEntity(kept) && isPlainEntity(ref) && !spec.selection.items.includes(kept)) {
      if (spec.selection.items.includes(ref) || (selected.includes(ref) && ref.mapper.isA(kept.mapper)))
        merged[at] = ref;
    }
  }
  return merged;
}

/** Leaves out the names that belong to an enclosing select. */
function uncorrelated(names: readonly FromRef[], hasOwn: boolean, outer: Scope | undefined): readonly FromRef[] {
  if (!outer) return names;
  const own = names.filter((ref) => !outer.reads(ref));
  if (own.length > 0 || hasOwn) return own;
  if (new Set(names.map(fromRefOf)).size <= 1) return names;
  throw new InvalidStatementError(
    `The enclosing select already reads ${names.map((ref) => ref.name).join(' and ')}, so it is unclear which the subquery reads anew. Name that in from().`,
  );
}

/** Decides what a select has in FROM, and in which order. `scope` already holds its adapter. */
export function planFrom(spec: SelectSpec, scope: Scope): FromEntry[] {
  const { adapter, joins } = spec;
  const named = [...spec.from, ...joins.map(joinTarget)];
  const mentioned = [
    ...new Set([
      ...namesIn(spec.selection.items, scope),
      ...joins.flatMap((join) => namesInJoin(join, scope)),
      ...namesIn(clausesOf(spec), scope),
    ]),
  ];
  const throughOf = (join: JoinSpec) => join.path?.relationship.through as FromRef | undefined;
  const shown = new Set(
    mentioned.filter((ref) => !named.includes(ref) && joins.some((join) => throughOf(join) === ref)),
  );
  const isAdapted = (ref: FromRef) =>
    ref === adapter || (ref instanceof EntityRef && (scope.ownEntity(ref) ?? scope.ownRelative(ref)) !== undefined);
  const isNamed = (ref: FromRef) =>
    named.some((item) => covers(item, ref) && (fromRefOf(item) === fromRefOf(ref) || !scope.parent?.reads(ref)));
  const free = mentioned.filter((ref) => !shown.has(ref) && !isNamed(ref) && !isAdapted(ref));
  // A join needs a left side, so its target alone does not give the select a FROM of its own.
  const inferred = mergeRelatives(
    uncorrelated(free, spec.from.length > 0 || adapter !== undefined, scope.parent),
    spec,
  );

  const hidden = adapter && inferred.find((ref) => readsInside(adapter, ref));
  if (hidden)
    throw new InvalidStatementError(
      `A column of ${hidden.name} is used outside the inner query, which does not select it. Select it there, or join ${hidden.name} again.`,
    );

  const entries: FromEntry[] = [];
  const add = (entry: FromEntry) => {
    checkNoOverlap([...(adapter?.origins ?? []), ...entries.map(({ ref }) => ref)], entry.ref);
    entries.push(entry);
  };
  const addInferred = (wanted: readonly FromRef[]) => {
    for (const ref of inferred.filter((item) => wanted.some((name) => covers(item, name))))
      add({ ref: inferred.splice(inferred.indexOf(ref), 1)[0] });
  };
  for (const ref of spec.from) if (!isAdapted(ref)) add({ ref });
  for (const join of joins) {
    addInferred(namesInJoin(join, scope));
    if (entries.length === 0 && !adapter) addInferred(inferred.slice(0, 1));
    if (entries.length === 0 && !adapter) add({ ref: joinTarget(join) });
    const through = throughOf(join);
    add({ ref: joinTarget(join), join, showsThrough: through !== undefined && shown.delete(through) });
  }
  addInferred([...inferred]);
  return entries;
}
