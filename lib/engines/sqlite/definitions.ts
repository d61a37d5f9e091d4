const TOKEN = /--[^\n]*|\/\*[\s\S]*?\*\/|'(?:[^']|'')*'|"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[[^\]]*\]|[(),]|[^\s(),'"`[]+/g;
const CONSTRAINT_WORDS = /^(constraint|primary|unique|check|foreign)$/i;

export function unquote(token: string): string {
  if (token.startsWith('[')) return token.slice(1, -1);
  return /^["'`]/.test(token) ? token.slice(1, -1).replaceAll(token[0].repeat(2), token[0]) : token;
}

/** One column or constraint, as its words. Whatever stands in brackets is one word, with its brackets. */
export type Definition = readonly string[];

/** SQLite keeps some facts about a table only in the text that created it. `options` is what follows the definitions. */
export function parseCreateTable(sql: string): { definitions: Definition[]; options: string } {
  const definitions: string[][] = [[]];
  let [depth, start] = [0, 0];
  for (const { 0: token, index } of sql.matchAll(TOKEN)) {
    const words = definitions[definitions.length - 1];
    if (token === '(' && ++depth === 2) start = index;
    else if (token === ')' && --depth === 0) return { definitions, options: sql.slice(index + 1) };
    else if (depth !== 1 || token === '(' || /^(--|\/\*)/.test(token)) continue;
    else if (token === ',') definitions.push([]);
    // A blob literal is the one pair of tokens that a space would break.
    else if (token[0] === "'" && /x/i.test(sql[index - 1]) && words.at(-1)?.length === 1)
      words.push(words.pop() + token);
    else words.push(token === ')' ? sql.slice(start, index + 1) : token);
  }
  return { definitions: [], options: '' };
}

/** Undefined for a constraint of the table. */
export const columnOf = ([first = '']: Definition): string | undefined =>
  CONSTRAINT_WORDS.test(first) ? undefined : unquote(first).toLowerCase();

export const positionOf = (definition: Definition, word: string): number =>
  definition.findIndex((own) => own.toUpperCase() === word);

/** The names in a word such as `("a", b)`. */
export const namesIn = (word: string): string[] =>
  parseCreateTable(word).definitions.map(([name]) => unquote(name).toLowerCase());
