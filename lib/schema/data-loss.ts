import type { SchemaDialect } from './ddl.js';
import { columnIn, holds, storedTypeOf } from './difference.js';
import type { FoundTable } from './introspection.js';
import { columnFrom, type MigrationStep, sqlOf } from './steps.js';

/** Comments, quoted names and texts. MySQL runs a comment that starts with `!`. */
const NO_KEYWORDS = /--.*|\/\*[\s\S]*?\*\/|"[^"]*"|`[^`]*`|'[^']*'/g;
const NO_KEYWORDS_WITH_BACKSLASHES = /(?:--\s|#).*|\/\*(?!M?!)[\s\S]*?\*\/|`[^`]*`|(["'])(?:\\[\s\S]|(?!\1)[^\\])*\1/g;

const HOLDS_NO_DATA =
  'constraint|index|key|foreign|primary|check|default|not|identity|expression|view|materialized|trigger|function|procedure|policy|rule|event|statistics';
/** Every DROP and DELETE counts, except those that are known to leave the rows alone. */
const LOSES_DATA = new RegExp(
  [
    String.raw`\bdrop\b(?!\s+(${HOLDS_NO_DATA})\b)`,
    String.raw`(?<!\b(on|before|after|of|or|for|grant|revoke)\s+|,\s*)\bdelete\b`,
    String.raw`\bdelete\s+from\b`,
    String.raw`\btruncate\b(?!\s*\(|\s+on\b)`,
    String.raw`\bor\s+replace\s+(table|database|schema)\b`,
  ].join('|'),
  'i',
);
const RUNS_TEXT = /\b(exec|execute(?!\s+(function|procedure)\b)|prepare|do)\b/i;

function losesData(sql: string, usesBackslashes: boolean): boolean {
  const code = sql.replace(usesBackslashes ? NO_KEYWORDS_WITH_BACKSLASHES : NO_KEYWORDS, ' _ ');
  return LOSES_DATA.test(code) || (RUNS_TEXT.test(code) && LOSES_DATA.test(sql));
}

/** Whether a step may lose what a database with these tables holds. */
export function dropsData(
  step: MigrationStep,
  schema: SchemaDialect,
  tables: ReadonlyMap<string, FoundTable>,
): boolean {
  if (step.op === 'sql')
    return losesData(sqlOf(step, schema.engine) ?? '', schema.introspection.usesBackslashes === true);
  if (step.op !== 'alterColumn') return step.op === 'dropTable' || step.op === 'dropColumn';
  const found = columnIn(tables.get(step.table.toLowerCase()), step.column.name);
  return (
    found !== undefined &&
    !holds(storedTypeOf(schema, columnFrom(step.table, step.column)), schema.introspection.storedType(found.type))
  );
}
