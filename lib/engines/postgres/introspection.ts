import { statementText } from '../../schema/ddl.js';
import { type Introspection, type StoredType, splitType } from '../../schema/introspection.js';
import type { TypeName } from '../../values/types.js';

const TABLES = `pg_catalog.pg_class t JOIN pg_catalog.pg_namespace n ON n.oid = t.relnamespace
  AND n.nspname = coalesce($1, current_schema()) AND t.relkind IN ('r', 'p') AND NOT t.relispartition`;

// Which columns describe a database's own collation depends on the server's version, so they are read as JSON.
const DEFAULT_COLLATION = `(SELECT coalesce(j ->> 'datlocale', j ->> 'daticulocale', j ->> 'datcollate')
  FROM pg_catalog.pg_database d, to_jsonb(d) j WHERE datname = current_database())`;

const NAMES: readonly (readonly [RegExp, TypeName])[] = [
  [/^(smallint|integer|bigint)$/, 'integer'],
  [/^double precision$/, 'real'],
  [/^numeric$/, 'decimal'],
  [/^boolean$/, 'boolean'],
  [/^(text|varchar|character varying)$/, 'text'],
  [/^uuid$/, 'uuid'],
  [/^timestamp(tz| with time zone)$/, 'timestamp'],
  [/^date$/, 'date'],
  [/^jsonb$/, 'json'],
  [/^bytea$/, 'bytes'],
];

function storedType(spelling: string): StoredType {
  const { word, size } = splitType(spelling);
  const name = NAMES.find(([pattern]) => pattern.test(word))?.[1] ?? 'unknown';
  return { name, size: name === 'timestamp' ? [Math.min(size[0] ?? 6, 3)] : size };
}

export function postgresIntrospection(schema: string | undefined): Introspection {
  const inSchema = (sql: string) => statementText(sql, [schema ?? null]);
  return {
    columns: inSchema(
      `SELECT t.relname, a.attname, format_type(a.atttypid, a.atttypmod), NOT a.attnotnull, a.atthasdef, a.attgenerated <> '',
        a.attidentity <> '' OR coalesce(pg_get_expr(d.adbin, d.adrelid) LIKE 'nextval(%', false),
        CASE WHEN c.collname = 'default' THEN ${DEFAULT_COLLATION} ELSE c.collname::text END
      FROM ${TABLES} JOIN pg_catalog.pg_attribute a ON a.attrelid = t.oid AND a.attnum > 0 AND NOT a.attisdropped
      LEFT JOIN pg_catalog.pg_attrdef d ON d.adrelid = t.oid AND d.adnum = a.attnum
      LEFT JOIN pg_catalog.pg_collation c ON c.oid = a.attcollation ORDER BY t.relname, a.attnum`,
    ),
    indexes: inSchema(
      `SELECT t.relname, r.relname, i.indisprimary, i.indisunique, a.attname
      FROM ${TABLES} JOIN pg_catalog.pg_index i ON i.indrelid = t.oid AND i.indpred IS NULL AND i.indisvalid
      JOIN pg_catalog.pg_class r ON r.oid = i.indexrelid
      JOIN unnest(i.indkey::smallint[]) WITH ORDINALITY k (number, place) ON k.place <= i.indnkeyatts
      LEFT JOIN pg_catalog.pg_attribute a ON a.attrelid = t.oid AND a.attnum = k.number ORDER BY 1, 2, k.place`,
    ),
    foreignKeys: inSchema(
      `SELECT t.relname, f.conname, a.attname, r.relname, b.attname,
        CASE f.confdeltype WHEN 'c' THEN 'cascade' WHEN 'n' THEN 'set null' WHEN 'd' THEN 'set default' END
      FROM ${TABLES} JOIN pg_catalog.pg_constraint f ON f.conrelid = t.oid AND f.contype = 'f' AND f.conparentid = 0
      JOIN pg_catalog.pg_class r ON r.oid = f.confrelid
      CROSS JOIN unnest(f.conkey, f.confkey) WITH ORDINALITY k (own, other, place)
      JOIN pg_catalog.pg_attribute a ON a.attrelid = t.oid AND a.attnum = k.own
      JOIN pg_catalog.pg_attribute b ON b.attrelid = r.oid AND b.attnum = k.other ORDER BY 1, 2, k.place`,
    ),
    checks: inSchema(
      `SELECT t.relname, c.conname, pg_get_constraintdef(c.oid) FROM ${TABLES} JOIN pg_catalog.pg_constraint c ON c.conrelid = t.oid AND c.contype = 'c'`,
    ),
    isBinary: (collation) => /^(C|POSIX|ucs_basic|pg_c_utf8|pg_unicode_fast|C\.utf-?8)$/i.test(collation),
    storedType,
  };
}
