const TOKEN =
  /(?:\bN|\bE|_utf8\w*)?'(?:[^'\\]|''|\\.)*'|"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[(?![\s'(])(?:[^\]]|\]\])+\]|::[a-z ]+(?:\[\])?|[^\s()[\],='"`:]+/g;
const PLAIN_TOKEN = new RegExp(TOKEN.source.replace("[^'\\\\]|''|\\\\.", "[^']|''"), 'g');
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', Z: '\x1a' };

/** The column and the members of a check that only lists what a column may hold, however an engine has rewritten it. */
export function enumerationIn(
  check: string,
  usesBackslashes: boolean,
): { column: string; values: string[] } | undefined {
  // MySQL 8 escapes the whole clause once more.
  const text = usesBackslashes && /_utf8\w*\\'/.test(check) ? check.replace(/\\(.)/g, '$1') : check;
  const columns = new Set<string>();
  const values: string[] = [];
  for (const [token] of text.matchAll(usesBackslashes ? TOKEN : PLAIN_TOKEN)) {
    if (token.endsWith("'")) {
      const content = token.slice(token.indexOf("'") + 1, -1);
      values.push(
        usesBackslashes
          ? content.replace(/''|\\(.)/g, (_, escaped = "'") => ESCAPES[escaped] ?? escaped)
          : content.replaceAll("''", "'"),
      );
    } else if (/^["`[]/.test(token))
      columns.add(token.slice(1, -1).replaceAll(token.slice(-1).repeat(2), token.slice(-1)));
    else if (!/^(::.*|check|in|any|array|or)$/i.test(token)) columns.add(token);
  }
  return columns.size === 1 && values.length > 0 ? { column: [...columns][0], values } : undefined;
}
