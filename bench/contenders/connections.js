import Sqlite from 'better-sqlite3';
import pg from 'pg';

/** Every contender gets the same durability. */
export const PRAGMAS = ['journal_mode = WAL', 'synchronous = NORMAL', 'foreign_keys = ON'];

export function tune(database) {
  for (const pragma of PRAGMAS) database.pragma(pragma);
  return database;
}

export const sqliteFor = ({ address }) => tune(new Sqlite(address));
export const poolFor = ({ address, schema }) =>
  new pg.Pool({ connectionString: address, options: `-c search_path=${schema}` });

/** No statement of a peer's may pass the engines' limits on parameters. */
export const inChunks = (rows, size = 1000) =>
  Array.from({ length: Math.ceil(rows.length / size) }, (_, i) => rows.slice(i * size, (i + 1) * size));

export const renamed = (user) => `${user.name}.`;
