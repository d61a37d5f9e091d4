import { belongsTo, boolean, decimal, entity, hasMany, integer, text } from 'shardwise';

export const sharded = { shardKey: 'tenant' };
export const keyed = () => ({ id: integer().primaryKey(), tenant: integer() });

export class Person extends entity(
  'people',
  { ...keyed(), name: text(), age: integer().nullable(), pay: decimal(8, 2).default('0') },
  sharded,
) {}

/** Ids repeat across shards. In name order, the shards are a, a, b, b, c, a. */
export const people = () =>
  [
    [1, 1, 'ann', 25],
    [1, 2, 'bob', 47],
    [2, 1, 'cy', 37],
    [2, 2, 'di', null],
    [3, 1, 'ed', 52],
    [4, 3, 'flo', 31],
  ].map(([tenant, id, name, age]) => new Person({ tenant, id, name, age }));

/** Folders with files that live beside them, and notes that live beside the files. */
export function folders({ files = {}, folder = {}, notes = {}, onDelete, required = false } = {}) {
  class Folder extends entity(
    'folders',
    {
      ...keyed(),
      name: text().default(''),
      files: () => hasMany(File, { inverse: 'folder', orderBy: File.c.id, ...files }),
    },
    sharded,
  ) {}
  class File extends entity(
    'files',
    {
      id: integer().primaryKey(),
      hidden: boolean().default(false),
      folderId: (required ? integer() : integer().nullable()).references(
        () => Folder.c.id,
        onDelete ? { onDelete } : {},
      ),
      folder: () => belongsTo(Folder, { inverse: 'files', ...folder }),
      notes: () => hasMany(Note, { inverse: 'file', orderBy: Note.c.id, ...notes }),
    },
    { shardWith: 'folderId' },
  ) {}
  class Note extends entity(
    'notes',
    {
      id: integer().primaryKey(),
      body: text().default(''),
      fileId: integer().references(() => File.c.id, onDelete ? { onDelete: 'cascade' } : {}),
      file: () => belongsTo(File, { inverse: 'notes' }),
    },
    { shardWith: 'fileId' },
  ) {}
  /** Folder n of tenant n, with the files n0 and n1 (hidden), and with `withNotes` the note n00 on the first. */
  const tree = (n, withNotes = false) =>
    new Folder({
      tenant: n,
      id: n,
      files: [
        new File({ id: n * 10, notes: withNotes ? [new Note({ id: n * 100 })] : [] }),
        new File({ id: n * 10 + 1, hidden: true }),
      ],
    });
  return {
    Folder,
    File,
    Note,
    entities: [Folder, File, Note],
    tree,
    trees: (withNotes) => [1, 2, 3, 4].map((n) => tree(n, withNotes)),
  };
}

export async function openFolders(open, modelOptions, withNotes = false) {
  const model = folders(modelOptions);
  const db = await open(model.entities);
  await db.save(...model.trees(withNotes));
  return { ...db, ...model };
}

export async function openPeople(open, options) {
  const db = await open([Person], options);
  await db.save(...people());
  return db;
}
