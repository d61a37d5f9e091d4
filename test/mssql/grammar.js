// Checks T-SQL without a server: a real grammar, and then the rules that a grammar cannot hold.
import { appendFileSync } from 'node:fs';
import antlr from 'antlr4ts';
import { PredictionMode } from 'antlr4ts/atn/PredictionMode.js';
import grammars from 'antlr4ts-sql';

const tsql = new grammars.antlr4tsSQL(grammars.SQLDialect.TSQL);

function parse(sql, mode) {
  const errors = [];
  const listener = {
    syntaxError: (_, __, ___, column, message) =>
      errors.push(`${message.slice(0, 120)} near ${sql.slice(Math.max(0, column - 40), column + 40)}`),
  };
  const parser = tsql.getParser(tsql.getTokens(sql, [listener]), [listener]);
  parser.interpreter.setPredictionMode(mode);
  parser.errorHandler = mode === PredictionMode.SLL ? new antlr.BailErrorStrategy() : parser.errorHandler;
  try {
    tsql.getParseTree(parser);
  } catch {
    errors.push('no parse');
  }
  return errors;
}

/** The text inside each pair of parentheses, with the pairs inside it replaced by their numbers. */
function nestings(sql) {
  const parts = [];
  let text = sql;
  for (let before; before !== text; ) {
    before = text;
    text = text.replace(/\(([^()]*)\)/g, (_, inner) => `{${parts.push(inner) - 1}}`);
  }
  const whole = (part) => part.replace(/\{(\d+)\}/g, (_, i) => `(${whole(parts[i])})`);
  return { outer: text.split(';'), parts, whole };
}

function brokenRules(sql, params) {
  const names = new Map();
  const plain = sql.replace(/N?'(?:[^']|'')*'|\[(?:[^\]]|\]\])*\]/g, (quoted) => {
    if (!names.has(quoted)) names.set(quoted, `q${names.size}`);
    return names.get(quoted);
  });
  const { outer, parts, whole } = nestings(plain);
  const all = [...outer, ...parts];
  const clause = (part, word) =>
    new RegExp(`${word} (.*?)(?: HAVING | ORDER BY | OFFSET | UNION | EXCEPT | INTERSECT | OPTION |$)`)
      .exec(part)?.[1]
      .split(', ')
      .map(whole) ?? [];
  const orders = all.map((part) => clause(part, 'ORDER BY').map((term) => term.replace(/ DESC$/, '')));
  const aggregated = all.flatMap((part) =>
    [...part.matchAll(/\b(?:sum|min|max|count_big)(\{\d+\})(?! OVER)/g)].map(([, inner]) => whole(inner)),
  );
  const used = new Set(plain.match(/@p\d+/g));
  const rules = {
    'at most 2,098 parameters': params.length <= 2098,
    'each parameter is given and used': used.size === params.length && params.every((_, i) => used.has(`@p${i + 1}`)),
    'names have at most 128 characters': [...names.keys()].every((name) => name[0] !== '[' || name.length <= 130),
    'no words of other dialects':
      !/\b(LIMIT|RETURNING|TRUE|FALSE|NULLS|RECURSIVE|ILIKE|RESTRICT|FOR UPDATE)\b|\|\|/i.test(plain),
    'FETCH takes at least one row': !/FETCH NEXT 0 /.test(plain),
    'OFFSET has ORDER BY and no TOP': all.every(
      (part) => !part.includes(' OFFSET ') || (part.includes('ORDER BY') && !part.includes(' TOP ')),
    ),
    'a subquery is sorted only to be cut': parts.every(
      (part) => !/^SELECT .*ORDER BY/.test(part) || / TOP | OFFSET /.test(part),
    ),
    'no term of ORDER BY repeats': orders.every((terms) => new Set(terms).size === terms.length),
    'no term of ORDER BY is constant': orders
      .flat()
      .every((term) => /\b[a-z]\d*\.\w|SELECT|count_big|sum|min|max\(| OVER |^1$/.test(term)),
    'DISTINCT is sorted only by its outputs': all.every(
      (part) =>
        !part.trim().startsWith('SELECT DISTINCT') ||
        clause(part, 'ORDER BY').every(
          (term) => term === '1' || whole(part.split(' FROM ')[0]).includes(term.replace(/ DESC$/, '')),
        ),
    ),
    'groups are by columns': all.flatMap((part) => clause(part, 'GROUP BY')).every((key) => /^q\d+\.q\d+$/.test(key)),
    'no subquery inside an aggregate': aggregated.every((inner) => !inner.includes('SELECT')),
    'rankings are sorted': all.every((part) =>
      [...part.matchAll(/\b(?:row_number|rank|dense_rank|lag|lead)\{\d+\} OVER \{(\d+)\}/g)].every(([, i]) =>
        parts[i].includes('ORDER BY'),
      ),
    ),
    'no tuple is compared': all.every((part) =>
      [...part.matchAll(/(?<!\w)\{(\d+)\} (?:IN|=) /g)].every(
        ([, i]) => parts[i].startsWith('SELECT') || !parts[i].includes(','),
      ),
    ),
    'INSERT has at most 1,000 rows': outer.every(
      (part) => (/^ ?INSERT .* VALUES (.*)/.exec(part)?.[1].split(',').length ?? 0) <= 1000,
    ),
    'OUTPUT goes INTO a variable': outer.every((part) => !part.includes(' OUTPUT ') || / OUTPUT .* INTO @/.test(part)),
    'MERGE holds its lock and ends in a semicolon':
      !plain.includes('MERGE ') || (plain.includes('(HOLDLOCK)') && plain.endsWith(';')),
    'decimals have at most 38 digits': [...plain.matchAll(/decimal\((\d+)/g)].every(([, digits]) => digits <= 38),
    'counts are 64-bit': !/\bcount\(/i.test(plain),
  };
  return Object.keys(rules).filter((rule) => !rules[rule]);
}

/** What is wrong with a batch. With TSQL_CORPUS set, each is also added to that file, in base64, for another parser. */
export function faultsOf({ sql, params = [] }, { record = true } = {}) {
  if (record && process.env.TSQL_CORPUS)
    appendFileSync(process.env.TSQL_CORPUS, `${Buffer.from(sql).toString('base64')}\n`);
  // The quick mode accepts only what the full one does, but not all of it.
  const syntax = parse(sql, PredictionMode.SLL).length === 0 ? [] : parse(sql, PredictionMode.LL).slice(0, 1);
  return [...syntax, ...brokenRules(sql, params)];
}
