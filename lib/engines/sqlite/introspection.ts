import { statementText } from '../../schema/ddl.js';
import { type Introspection, type StoredType, splitType } from '../../schema/introspection.js';
import { columnOf, parseCreateTable, positionOf, unquote } from './definitions.js';

const TABLES =
  "(SELECT name, sql FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite!_%' ESCAPE '!') AS t";

/** A declared type only gives a column its affinity, and no size is enforced. */
function storedType(spelling: string): StoredType {
  const { word } = splitType(spelling);
  if (/int|bool/.test(word)) return { name: 'integer', size: [] };
  if (/char|clob|text|date|time/.test(word)) return { name: 'text', size: [] };
  if (/real|floa|doub|dec|num/.test(word)) return { name: 'real', size: [] };
  return { name: /blob/.test(word) ? 'bytes' : 'unknown', size: [] };
}

export const SQLITE_INTROSPECTION: Introspection = {
  columns: statementText(
    `SELECT t.name, c.name, c.type, NOT (c."notnull" OR c.pk), c.dflt_value IS NOT NULL, c.hidden IN (2, 3),
      c.pk = 1 AND upper(c.type) = 'INTEGER' AND (SELECT max(pk) FROM pragma_table_info(t.name)) = 1, t.sql
    FROM ${TABLES}, pragma_table_xinfo(t.name) AS c ORDER BY t.name, c.cid`,
  ),
  indexes: statementText(
    `SELECT t.name, '', 1, 1, c.name, c.pk FROM ${TABLES}, pragma_table_info(t.name) AS c WHERE c.pk > 0
    UNION ALL SELECT t.name, i.name, 0, i."unique", c.name, c.seqno
    FROM ${TABLES}, pragma_index_list(t.name) AS i, pragma_index_info(i.name) AS c
    WHERE i.origin <> 'pk' AND NOT i.partial ORDER BY 1, 2, 6`,
  ),
  foreignKeys: statementText(
    `SELECT t.name, k.id, k."from", k."table",
      coalesce(k."to", (SELECT name FROM pragma_table_info(k."table") WHERE pk = k.seq + 1)), k.on_delete
    FROM ${TABLES}, pragma_foreign_key_list(t.name) AS k ORDER BY t.name, k.id, k.seq`,
  ),
  checks: statementText(`SELECT t.name, '', t.sql FROM ${TABLES} WHERE t.sql LIKE '%CHECK%' OR t.sql LIKE '%check%'`),
  checksIn: (createTable) =>
    parseCreateTable(createTable)
      .definitions.filter((own) => columnOf(own) !== undefined)
      .flatMap((own) => own.filter((_, i) => /^check$/i.test(own[i - 1]))),
  collationOf(column, createTable) {
    const words = parseCreateTable(createTable).definitions.find((own) => columnOf(own) === column.toLowerCase()) ?? [];
    const at = positionOf(words, 'COLLATE');
    return at < 0 ? 'BINARY' : unquote(words[at + 1]).toUpperCase();
  },
  isBinary: (collation) => collation === 'BINARY',
  storedType,
};
