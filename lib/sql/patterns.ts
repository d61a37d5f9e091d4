import { InvalidValueError } from '../errors.js';
import { TEXT } from '../values/types.js';
import { call, value } from './nodes.js';
import type { Expr } from './tree.js';

/** The escape character of every compiled LIKE. A backslash would depend on the server's settings. */
export const LIKE_ESCAPE = '!';

function escapeCharacters(text: Expr, characters: readonly string[]): Expr {
  return characters.reduce((result, character) => {
    if (result.kind !== 'value')
      return call('replace', result.type, [result, value(TEXT, character), value(TEXT, LIKE_ESCAPE + character)]);
    return typeof result.value === 'string'
      ? value(result.type, result.value.replaceAll(character, LIKE_ESCAPE + character))
      : result;
  }, text);
}

/** A pattern that finds the text itself, between two wildcards or empty strings. */
export function patternAround(before: string, text: Expr, after: string): Expr {
  const escaped = escapeCharacters(text, [LIKE_ESCAPE, '%', '_']);
  if (escaped.kind === 'value')
    return escaped.value === null ? escaped : value(escaped.type, before + escaped.value + after);
  return call('concat', escaped.type, [value(TEXT, before), escaped, value(TEXT, after)]);
}

/** Rewrites a user's pattern, whose escape character is the given one or none, to use ours. */
export function userPattern(pattern: Expr, escapeWith: string | undefined, subject: string): Expr {
  if (escapeWith === undefined) return escapeCharacters(pattern, [LIKE_ESCAPE]);
  if (
    typeof escapeWith !== 'string' ||
    [...escapeWith].length !== 1 ||
    pattern.kind !== 'value' ||
    typeof pattern.value !== 'string'
  ) {
    throw new InvalidValueError(`${subject} takes one character as escape, and then a string as its pattern.`);
  }
  let result = '';
  let escaped = false;
  for (const character of pattern.value) {
    if (!escaped && character === escapeWith) {
      escaped = true;
      continue;
    }
    const special = character === LIKE_ESCAPE || (escaped && (character === '%' || character === '_'));
    result += special ? LIKE_ESCAPE + character : character;
    escaped = false;
  }
  if (escaped)
    throw new InvalidValueError(`The pattern of ${subject} ends in its escape character. Double it, or remove it.`);
  return value(pattern.type, result);
}
