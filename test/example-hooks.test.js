import { setTimeout } from 'node:timers/promises';
import { createJiti } from 'jiti';
import {
  belongsTo,
  count,
  entity,
  hasMany,
  integer,
  select,
  selectinLoad,
  text,
  timestamp,
  update,
  withLoaderCriteria,
} from 'shardwise';
import { ids, SETUPS, testOn } from './support/clusters.js';

const jiti = createJiti(import.meta.url);
const { ResultCache } = await jiti.import('../examples/hooks/result-cache.ts');
const { includeDeleted, softDelete } = await jiti.import('../examples/hooks/soft-delete.ts');

class Book extends entity(
  'books',
  { id: integer().primaryKey(), tenant: integer(), notes: () => hasMany(Note, { inverse: 'book' }) },
  { shardKey: 'tenant' },
) {}

class Note extends entity(
  'notes',
  {
    id: integer().primaryKey(),
    bookId: integer().references(() => Book.c.id),
    body: text(),
    deletedAt: timestamp().nullable(),
    book: () => belongsTo(Book, { inverse: 'notes' }),
  },
  { shardWith: 'bookId' },
) {}

const onMixed = (title, body) => testOn({ mixed: SETUPS.mixed }, title, body);
const NOTES = select(Note).orderBy(Note.c.id);
const BODIES = select(Note.c.body).orderBy(Note.c.id);

/** Tenants 1 and 4 share a shard. */
async function openNotes(open) {
  const db = await open([Book, Note], {
    hooks: [softDelete(withLoaderCriteria(Note, (note) => note.c.deletedAt.isNull()))],
  });
  const notesOf = (id) => [
    new Note({ id: id * 10, body: 'live' }),
    new Note({ id: id * 10 + 1, body: 'gone', deletedAt: new Date() }),
  ];
  await db.save(...[1, 2, 4].map((id) => new Book({ id, tenant: id, notes: notesOf(id) })));
  return db;
}

onMixed('soft-deleted rows are hidden from reads, loads and bulk writes, and can be restored', async (t, open) => {
  const { cluster, session } = await openNotes(open);
  t.deepEqual(ids(await session.all(NOTES)), [10, 20, 40]);
  t.is(await session.one(select(count()).from(Book).join(Book.c.notes)), 3);
  t.deepEqual(
    ids((await session.one(select(Book).where(Book.c.id.eq(2)).options(selectinLoad(Book.c.notes)))).notes),
    [20],
  );
  t.is((await session.execute(update(Note).set({ body: 'edited' }))).rowCount, 3);
  (await session.get(Note, 10)).deletedAt = new Date();
  t.is(await session.get(Note, 10), null);
  await session.commit();

  await cluster.transaction(async (trash) => {
    (await includeDeleted(trash).get(Note, 21)).deletedAt = null;
  });
  t.deepEqual(await session.all(BODIES), ['edited', 'gone', 'edited']);
});

onMixed(
  'the cache answers a repeated select without a statement, for each tenant and filter apart',
  async (t, open) => {
    const { cluster, sent } = await openNotes(open);
    const cache = new ResultCache();
    const read = async (session) => ids(await cache.attach(session).all(NOTES));
    for (const statements of [3, 0]) {
      t.deepEqual(await read(cluster.session({ tenant: 1 })), [10]);
      t.deepEqual(await read(cluster.session({ tenant: 4 })), [40]);
      t.deepEqual(await read(includeDeleted(cluster.session({ tenant: 1 }))), [10, 11]);
      t.is(sent().length, statements);
    }
  },
);

onMixed('the cache shows a write to its own session at once, and to others after the commit', async (t, open) => {
  const { cluster } = await openNotes(open);
  const cache = new ResultCache();
  const opened = () => cache.attach(cluster.session({ tenant: 2 }));
  const writes = {
    flushed: async (session) => Object.assign(await session.get(Note, 20), { body: 'flushed' }),
    bulk: (session) => session.execute(update(Note).set({ body: 'bulk' })),
  };
  for (const [body, write] of Object.entries(writes)) {
    const [writer, before] = [opened(), await opened().all(BODIES)];
    await write(writer);
    t.deepEqual([await writer.all(BODIES), await opened().all(BODIES)], [[body], before]);
    await writer.commit();
    t.deepEqual(await opened().all(BODIES), [body]);
  }
});

onMixed('the cache lets locks and streams pass, and its entries expire', async (t, open) => {
  const { cluster, sent } = await openNotes(open);
  const session = new ResultCache().attach(cluster.session({ tenant: 2 }));
  for (let round = 0; round < 2; round++) {
    await session.all(NOTES.forUpdate());
    for await (const body of session.stream(BODIES)) t.is(body, 'live');
    t.deepEqual(sent(), ['b select', 'b select']);
  }
  const brief = new ResultCache({ maxAgeMs: 1 }).attach(cluster.session({ tenant: 1 }));
  await brief.all(BODIES);
  await setTimeout(10);
  await brief.all(BODIES);
  t.deepEqual(sent(), ['a select', 'a select']);
});
