// Accounts on several shards, and transfers that must be all or nothing.
import assert from 'node:assert/strict';
import { entity, insert, integer, select, text, update } from 'shardwise';

export const OPENING_BALANCE = 1000;

export class Account extends entity(
  'accounts',
  { id: integer().primaryKey(), balance: integer() },
  { shardKey: 'id' },
) {}

/** One side of a transfer, on the shard of its account. */
export class Entry extends entity(
  'entries',
  { transfer: text({ length: 40 }).primaryKey(), account: integer().primaryKey(), amount: integer() },
  { shardKey: 'account' },
) {}

export const ENTITIES = [Account, Entry];

export const openAccounts = (cluster, ids) =>
  cluster.transaction((session) =>
    session.execute(insert(Account).values(ids.map((id) => ({ id, balance: OPENING_BALANCE })))),
  );

/** The first account pays one to each of the others. */
export async function transfer(session, name, accounts) {
  for (const [i, account] of accounts.entries()) {
    const amount = i === 0 ? 1 - accounts.length : 1;
    await session.execute(
      update(Account)
        .set({ balance: Account.c.balance.plus(amount) })
        .where(Account.c.id.eq(account)),
    );
    await session.execute(insert(Entry).values({ transfer: name, account, amount }));
  }
}

/** Checks that no transfer is there in part, and gives the names of those that are there. */
export async function audit(cluster) {
  const [accounts, entries] = await cluster.transaction((session) =>
    Promise.all([session.all(select(Account)), session.all(select(Entry))]),
  );
  const net = new Map();
  for (const entry of entries) net.set(entry.transfer, (net.get(entry.transfer) ?? 0) + entry.amount);
  assert.deepEqual(
    [...net].filter(([, amount]) => amount !== 0),
    [],
  );
  for (const { id, balance } of accounts)
    assert.equal(
      balance,
      entries.reduce((sum, entry) => sum + (entry.account === id ? entry.amount : 0), OPENING_BALANCE),
    );
  return new Set(net.keys());
}

/** The branches that a server holds for this test's cluster. */
export async function preparedBranches(databases) {
  const [[map]] = await databases.a.raw("select value from shardwise_meta where name = 'map'");
  const mark = JSON.parse(map).cluster.slice(-12);
  const listing = { postgres: 'select gid from pg_prepared_xacts', mysql: 'XA RECOVER' };
  const rows = await Promise.all(
    Object.values(databases).map(({ kind, raw }) => (kind in listing ? raw(listing[kind]) : [])),
  );
  return [...new Set(rows.flat().map((row) => String(row.at(-1))))].filter((name) => name.includes(mark));
}
