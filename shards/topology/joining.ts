import { TopologyError } from '../../lib/errors.js';
import { isSharded, type Table } from '../../lib/sql/table.js';
import { apartOn } from '../commit/transaction.js';
import { isEmpty } from '../rows/scan.js';
import { copyRows, deleteRows } from '../rows/transfer.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import type { Layout } from './layout.js';
import { MIGRATIONS } from './own-tables.js';
import { changeMap, outlastBranches, outlastLeases, patiently, spreadMap } from './publishing.js';
import { closeFence, listTables, readRecord } from './records.js';
import { DEFAULT_LEASE_MS, isJoining, type ShardMap, withChangedMembers } from './shard-map.js';

async function tablesOnBoth(home: Shard, shard: Shard, tables: readonly Table[]): Promise<Table[]> {
  const names = [await listTables(home, apartOn(home)), await listTables(shard, apartOn(shard))];
  return tables.filter(({ name }) => names.every((own) => own.has(name.toLowerCase())));
}

const replicatedTables = ({ catalog }: Runtime): Table[] =>
  catalog.tables.filter(({ placement }) => placement.kind === 'replicated');

/** Where the map says which shard has a key, a new shard has none, and so no statement would find its rows. */
export async function checkNewShard({ topology, catalog }: Runtime, layout: Layout, shard: Shard): Promise<void> {
  if (!layout.isMovable || layout.recordOf(shard.id)) return;
  const names = await listTables(shard, apartOn(shard));
  for (const table of catalog.tables.filter((own) => isSharded(own) && names.has(own.name.toLowerCase()))) {
    // Another process may have let it join meanwhile, and moved keys to it.
    if ((await isEmpty(shard, table)) || (await topology.readRecord(shard))) continue;
    throw new TopologyError(
      `The new shard '${shard.id}' already has rows in ${table.name}, which would look missing, since it owns no key. Add an empty database instead, and write the rows through the cluster.`,
      { shard: shard.id },
    );
  }
}

/** Empties the copies on a shard that replicated writes do not reach, so that it is given new ones when it joins. */
export async function clearCopies(runtime: Runtime, home: Shard, shard: Shard): Promise<void> {
  await deleteRows(
    { shard, write: (work) => patiently(shard, work) },
    await tablesOnBoth(home, shard, replicatedTables(runtime)),
  );
}

/** All or nothing. A table that already holds rows is left as it is: nothing that a user put there is overwritten. */
async function copyReplicated(runtime: Runtime, home: Shard, shard: Shard): Promise<void> {
  // A shard that was made from the entities has what the migrations so far would have given it.
  const tables = await tablesOnBoth(home, shard, [...replicatedTables(runtime), MIGRATIONS]);
  if (tables.length === 0) return;
  await patiently(shard, async (run) => {
    await closeFence(shard, run);
    if ((await readRecord(shard, run, true))?.map.members.some(({ id, joined }) => id === shard.id && joined)) return;
    const empty: Table[] = [];
    for (const table of tables)
      if (await isEmpty(shard, table, (query) => run(shard.prepare(query, 'internal')))) empty.push(table);
    await copyRows(home, { shard, write: (work) => work(run) }, empty);
  });
}

/** Lets the members that have their tables join. Replicated writes wait from when one is listed until then. */
export async function completeJoins(runtime: Runtime, home: Shard, planned: ShardMap): Promise<ShardMap> {
  const { topology, recovery } = runtime;
  const joining = planned.members.filter((member) => isJoining(member) && topology.shards.has(member.id));
  if (joining.length === 0) return planned;
  const shards = [...topology.shards.values()];
  await spreadMap(shards, planned);
  topology.adopt(planned);
  if (joining.some(({ late }) => late)) {
    // Any other chooser may put rows there at once, which a process with the old list of shards would not look for.
    if (planned.chooser !== 'hash') await outlastLeases(planned.leaseMs ?? DEFAULT_LEASE_MS);
    await outlastBranches(home, topology, recovery);
  }
  const ids = joining.map(({ id }) => id);
  for (const shard of shards) if (shard !== home && ids.includes(shard.id)) await copyReplicated(runtime, home, shard);
  const complete = await changeMap(home, (stored) => {
    const left = stored.members.filter((member) => isJoining(member) && ids.includes(member.id));
    return withChangedMembers(
      stored,
      left.map(({ id }) => id),
      { joined: true, ...(left[0]?.late && { touched: stored.version + 1 }) },
    );
  });
  await spreadMap(shards, complete);
  return complete;
}
