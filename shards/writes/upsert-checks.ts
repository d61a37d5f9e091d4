import { UnsupportedQueryError } from '../../lib/errors.js';
import type { Mapper } from '../../lib/mapping/mapper.js';
import type { Field } from '../../lib/mapping/model.js';
import { ObjectState } from '../../lib/objects/state.js';
import type { ResolvedConflict } from '../../lib/query/resolve/writes.js';
import { KEYS_PER_STATEMENT } from '../../lib/session/read-back.js';
import { numbered, selectNode } from '../../lib/sql/nodes.js';
import { chunks, groupBy } from '../../lib/support.js';
import { isSameValue } from '../../lib/values/copy.js';
import { keyOfValues } from '../../lib/values/keys.js';
import { foreignRow, targetOf } from '../../strategies/upsert.js';
import { inventoryOf } from '../routing/constraints.js';
import { changedShardKey, type WriteContext } from './context.js';
import { Locator } from './locator.js';
import { ownersQuery } from './row-finder.js';

/** The fields that say where a row lives or what it is, and that the upsert sets. */
function placingChanges(
  context: WriteContext,
  mapper: Mapper,
  { changes }: ResolvedConflict,
): ResolvedConflict['changes'] {
  const keys = mapper.foreignKeys.filter((key) => key.sameShard || (context.tenant && key.parent.isSharded));
  return changes.filter(
    ({ field }) => field === mapper.shardKey || field.spec.primaryKey || keys.some((key) => key.fields.includes(field)),
  );
}

/** Refuses a SET whose effect on a row's place, or whose value, no shard could know alone. */
export function checkConflictClause(context: WriteContext, mapper: Mapper, conflict: ResolvedConflict): void {
  const { sharded, hasHomeTable } = inventoryOf(
    selectNode({ columns: numbered(conflict.changes.map(({ value }) => value)) }),
  );
  if ((sharded.length > 0 || (hasHomeTable && mapper.isSharded)) && context.router.layout.members.length > 1) {
    throw new UnsupportedQueryError(
      'The set of onConflict() has a subquery on rows of other shards. Read its value first, and pass that.',
    );
  }
  for (const { field, value } of placingChanges(context, mapper, conflict)) {
    const given = value.kind === 'fit' ? value.args[0] : value;
    const isIncoming =
      given.kind === 'column' && given.source === conflict.incoming && given.name === field.column.name;
    const isPlainKey = field.spec.primaryKey || field === mapper.shardKey;
    if (isIncoming ? !field.spec.primaryKey || conflict.fields.includes(field) : given.kind === 'value' && !isPlainKey)
      continue;
    if (field === mapper.shardKey) throw changedShardKey(context, `Setting ${field.subject} in onConflict()`);
    throw new UnsupportedQueryError(
      `onConflict() cannot set ${field.subject} to this, since it says which row this is or where it lives. Use the incoming value, or a separate update().`,
    );
  }
}

/** Refuses an upsert that would reach a row of another shard key: another tenant's, or one that its SET would tie to this key. */
export async function checkConflictingRows(
  context: WriteContext,
  mapper: Mapper,
  conflict: ResolvedConflict,
  states: readonly ObjectState[],
  locator: Locator,
): Promise<void> {
  const { tenant, router, pin } = context;
  const placing = placingChanges(context, mapper, conflict).filter(({ field }) => !conflict.fields.includes(field));
  await checkConstants(
    context,
    placing.flatMap(({ field, value }) => (value.kind === 'value' ? [[field, value.value] as const] : [])),
    states,
  );
  const staysWithKey = mapper.shardKey !== undefined && conflict.fields.includes(mapper.shardKey);
  if (!mapper.isSharded || staysWithKey || (!tenant && placing.length === 0)) return;

  const owners = new Map<ObjectState, unknown>();
  await locator.forEach(states, (state) => void owners.set(state, locator.spotOf(state).owner()));
  for (const [token, group] of groupBy(states, (state) => state.token)) {
    const byTarget = groupBy(
      group.filter((state) => targetOf(conflict, state.values)),
      (state) => keyOfValues(targetOf(conflict, state.values) ?? []),
    );
    const targets = Array.from(byTarget.values(), ([state]) => targetOf(conflict, state.values) ?? []);
    const failure = () => (tenant ? foreignRow(mapper) : changedShardKey(context, 'This upsert'));
    for (const same of byTarget.values())
      if (same.some((state) => !isSameValue(owners.get(state), owners.get(same[0])))) throw failure();
    for (const some of chunks(targets, KEYS_PER_STATEMENT)) {
      const { rows } = await pin
        .link(router.member(token, 'A row'))
        .run(ownersQuery(mapper, conflict.fields, some, true));
      for (const row of rows)
        if (!isSameValue(row.at(-1), owners.get(byTarget.get(keyOfValues(row.slice(0, -1)))?.[0] as ObjectState)))
          throw failure();
    }
  }
}

/** A foreign key that is set to one value must suit every row, so each is checked as if it had come with that value. */
async function checkConstants(
  context: WriteContext,
  constants: readonly (readonly [Field, unknown])[],
  states: readonly ObjectState[],
): Promise<void> {
  if (constants.length === 0) return;
  const probes = states.map((state) => {
    const probe = new ObjectState(state.mapper, state.values.slice(), 'pending');
    for (const [field, value] of constants) if (value !== null || context.tenant) probe.values[field.index] = value;
    return probe;
  });
  const locator = new Locator(context, []);
  await locator.forEach([...probes.keys()], (i) => {
    locator.check(probes[i]);
    if (
      !probes[i].mapper.isSharded ||
      isSameValue(locator.spotOf(probes[i]).owner(), locator.spotOf(states[i]).owner())
    )
      return;
    throw changedShardKey(context, `Setting ${constants[0][0].subject} in onConflict()`);
  });
}
