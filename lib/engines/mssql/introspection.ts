import { statementText } from '../../schema/ddl.js';
import { type Introspection, type StoredType, splitType } from '../../schema/introspection.js';
import type { TypeName } from '../../values/types.js';

const TABLES = '(SELECT object_id, name FROM sys.tables WHERE schema_id = SCHEMA_ID()) AS t';
const NAMES: Readonly<Record<string, TypeName>> = {
  bigint: 'integer',
  int: 'integer',
  smallint: 'integer',
  tinyint: 'integer',
  bit: 'boolean',
  float: 'real',
  decimal: 'decimal',
  numeric: 'decimal',
  varchar: 'text',
  nvarchar: 'text',
  datetime2: 'timestamp',
  date: 'date',
  varbinary: 'bytes',
};

function storedType(spelling: string): StoredType {
  const { word, size } = splitType(spelling);
  const name = NAMES[word] ?? 'unknown';
  return { name, size: name === 'timestamp' ? [Math.min(size[0] ?? 7, 3)] : size };
}

export const MSSQL_INTROSPECTION: Introspection = {
  // max_length counts bytes, and is -1 for max.
  columns: statementText(
    `SELECT t.name, c.name, CONCAT(y.name, CASE
        WHEN y.name IN ('decimal', 'numeric') THEN CONCAT('(', c.precision, ', ', c.scale, ')')
        WHEN y.name = 'datetime2' THEN CONCAT('(', c.scale, ')')
        WHEN y.name IN ('varchar', 'nvarchar', 'varbinary') AND c.max_length < 0 THEN '(max)'
        WHEN y.name = 'nvarchar' THEN CONCAT('(', c.max_length / 2, ')')
        WHEN y.name IN ('varchar', 'varbinary') THEN CONCAT('(', c.max_length, ')') END),
      c.is_nullable, SIGN(ABS(c.default_object_id)), c.is_computed, c.is_identity, c.collation_name
    FROM ${TABLES} JOIN sys.columns AS c ON c.object_id = t.object_id
    JOIN sys.types AS y ON y.user_type_id = c.user_type_id ORDER BY t.name, c.column_id`,
  ),
  // Our own unique indexes leave out rows with NULL. Any other filter makes an index a different rule.
  indexes: statementText(
    `SELECT t.name, i.name, i.is_primary_key, i.is_unique, COL_NAME(k.object_id, k.column_id)
    FROM ${TABLES} JOIN sys.indexes AS i ON i.object_id = t.object_id
    JOIN sys.index_columns AS k ON k.object_id = i.object_id AND k.index_id = i.index_id
    WHERE k.key_ordinal > 0 AND i.is_disabled = 0 AND (i.has_filter = 0 OR i.filter_definition LIKE '%IS NOT NULL)')
    ORDER BY t.name, i.name, k.key_ordinal`,
  ),
  foreignKeys: statementText(
    `SELECT t.name, f.name, COL_NAME(k.parent_object_id, k.parent_column_id), OBJECT_NAME(k.referenced_object_id),
      COL_NAME(k.referenced_object_id, k.referenced_column_id), f.delete_referential_action_desc
    FROM ${TABLES} JOIN sys.foreign_keys AS f ON f.parent_object_id = t.object_id
    JOIN sys.foreign_key_columns AS k ON k.constraint_object_id = f.object_id
    ORDER BY t.name, f.name, k.constraint_column_id`,
  ),
  checks: statementText(
    `SELECT t.name, c.name, c.definition FROM ${TABLES} JOIN sys.check_constraints AS c ON c.parent_object_id = t.object_id`,
  ),
  isBinary: (collation) => collation.toUpperCase().endsWith('_BIN2_UTF8'),
  storedType,
};
