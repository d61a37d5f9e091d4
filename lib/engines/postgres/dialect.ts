import { statementText } from '../../schema/ddl.js';
import type { Dialect } from '../engine.js';
import { PostgresCompiler, type PostgresTraits } from './compiler.js';
import { PostgresSchema } from './schema.js';

/** In order of preference. The first two map one code point to one, as the other engines do. */
export const CASE_COLLATIONS = ['pg_c_utf8', 'C.utf8', 'C.UTF-8', 'en_US.utf8', 'en_US.UTF-8', 'und-x-icu', 'default'];

export function postgresDialect(traits: PostgresTraits, returning: boolean, canPrepare = false): Dialect {
  const schema = new PostgresSchema(traits.schema);
  return {
    capabilities: {
      returning: { insert: returning, update: returning, delete: returning },
      filteredReturning: returning,
      inProcess: false,
      simultaneousAssignment: true,
      selfReadingWrites: true,
      exactUpsert: true,
      fullJoin: 'equality',
      anySubquery: true,
      singleWriter: false,
      twoPhase: canPrepare ? 'namedAtPrepare' : 'none',
      maxParameters: 65535,
      maxInsertRows: 10000,
    },
    schema,
    preparedBranches: {
      sql: statementText('SELECT gid FROM pg_catalog.pg_prepared_xacts WHERE database = current_database()'),
      column: 0,
      isHeld: (error) => (error as { code?: string } | undefined)?.code === '55000',
    },

    compiler: (shard) => new PostgresCompiler(shard, traits),
    advanceSerial: (table, past) => ({
      sql: 'SELECT setval(own, $3::bigint) FROM (SELECT pg_get_serial_sequence($1, $2)::regclass) AS counter (own) WHERE nextval(own) < $3::bigint',
      params: [schema.tableName(table.name), table.primaryKey[0].name, past],
    }),
    reserveSerials: (table, count) => ({
      sql: {
        sql: 'SELECT nextval(pg_get_serial_sequence($1, $2)) FROM generate_series(1, $3::integer) ORDER BY 1',
        params: [schema.tableName(table.name), table.primaryKey[0].name, count],
      },
      read: (rows) => rows.map(([serial]) => serial),
    }),
  };
}
