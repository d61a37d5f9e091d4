import { statementText } from '../../schema/ddl.js';
import { type Introspection, type StoredType, splitType } from '../../schema/introspection.js';
import type { Flavor } from './flavors.js';

function storedType(spelling: string): StoredType {
  const { word, size } = splitType(spelling);
  if (/int\b/.test(word)) return { name: word === 'tinyint' && size[0] === 1 ? 'boolean' : 'integer', size: [] };
  if (/^(datetime|timestamp)$/.test(word)) return { name: 'timestamp', size: [Math.min(size[0] ?? 0, 3)] };
  if (/^(varchar|\w*text|json)$/.test(word)) return { name: 'text', size };
  if (/^(varbinary|\w*blob)$/.test(word)) return { name: 'bytes', size };
  return { name: word === 'double' ? 'real' : word === 'decimal' || word === 'date' ? word : 'unknown', size };
}

export function mysqlIntrospection({ isMariaDb, binaryCollation }: Flavor): Introspection {
  // MariaDB shows the lack of a default as the text NULL.
  const hasDefault = isMariaDb ? "coalesce(column_default, 'NULL') <> 'NULL'" : 'column_default IS NOT NULL';
  return {
    columns: statementText(
      `SELECT table_name, column_name, CAST(column_type AS CHAR), is_nullable = 'YES', ${hasDefault},
        coalesce(generation_expression, '') <> '', extra LIKE '%auto_increment%', collation_name
      FROM information_schema.columns WHERE table_schema = database() AND table_name IN
        (SELECT table_name FROM information_schema.tables WHERE table_schema = database() AND table_type <> 'VIEW')
      ORDER BY table_name, ordinal_position`,
    ),
    indexes: statementText(
      `SELECT table_name, index_name, index_name = 'PRIMARY', non_unique = 0, column_name
      FROM information_schema.statistics WHERE table_schema = database() ORDER BY table_name, index_name, seq_in_index`,
    ),
    foreignKeys: statementText(
      `SELECT k.table_name, k.constraint_name, k.column_name, k.referenced_table_name, k.referenced_column_name, r.delete_rule
      FROM information_schema.key_column_usage k JOIN information_schema.referential_constraints r
        ON r.constraint_name = k.constraint_name AND r.table_name = k.table_name
      WHERE k.table_schema = database() AND r.constraint_schema = database() AND k.referenced_table_name IS NOT NULL
      ORDER BY k.table_name, k.constraint_name, k.ordinal_position`,
    ),
    checks: statementText(
      isMariaDb
        ? 'SELECT table_name, constraint_name, check_clause FROM information_schema.check_constraints WHERE constraint_schema = database()'
        : `SELECT t.table_name, c.constraint_name, c.check_clause FROM information_schema.check_constraints c
        JOIN information_schema.table_constraints t USING (constraint_schema, constraint_name) WHERE c.constraint_schema = database()`,
    ),
    usesBackslashes: true,
    // utf8mb4_bin will not do: it ignores trailing spaces.
    isBinary: (collation) => collation === binaryCollation,
    storedType,
  };
}
