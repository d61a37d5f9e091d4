import { LIKE_ESCAPE } from '../sql/patterns.js';

const DOTTED_CAPITAL_I = 0x130;

const NON_ASCII = /[^\0-\x7f]/gu;
const isOneCodePoint = (text: string): boolean =>
  text.length === 1 || (text.length === 2 && (text.codePointAt(0) ?? 0) > 0xffff);

// The engines map one code point to one (Unicode's simple case mapping). JavaScript looks at the neighbours of a
// sigma and lets one letter become several, so letters outside ASCII are mapped one at a time.

export function lowerCase(text: string): string {
  return text.replace(/[A-Z]+|[^\0-\x7f]/gu, (letters) =>
    letters.charCodeAt(0) === DOTTED_CAPITAL_I ? 'i' : letters.toLowerCase(),
  );
}

export function upperCase(text: string): string {
  return text.replace(/[a-z]+/g, (letters) => letters.toUpperCase()).replace(NON_ASCII, upperLetter);
}

function upperLetter(letter: string): string {
  const full = letter.toUpperCase();
  if (isOneCodePoint(full)) return full;
  // Greek letters with an iota below have a capital of one code point, which JavaScript passes over.
  const code = letter.charCodeAt(0);
  if (code >= 0x1f80 && code <= 0x1faf) return String.fromCharCode(code | 8);
  return code === 0x1fb3 || code === 0x1fc3 || code === 0x1ff3 ? String.fromCharCode(code + 9) : letter;
}

const ANY_TEXT = Symbol('%');
const ANY_CHARACTER = Symbol('_');

/** A matcher for a LIKE pattern. It backs up only to the last `%`, so no pattern takes exponential time. */
export function likeMatcher(pattern: string): (text: string) => boolean {
  const steps: (string | symbol)[] = [];
  let escaped = false;
  for (const character of pattern) {
    if (escaped) steps.push(character);
    else if (character !== LIKE_ESCAPE)
      steps.push(character === '%' ? ANY_TEXT : character === '_' ? ANY_CHARACTER : character);
    escaped = !escaped && character === LIKE_ESCAPE;
  }
  return (text) => {
    const characters = [...text];
    let [step, at, lastWildcard, resumeAt] = [0, 0, -1, 0];
    while (at < characters.length) {
      if (steps[step] === ANY_TEXT) [lastWildcard, resumeAt] = [step++, at];
      else if (steps[step] === ANY_CHARACTER || steps[step] === characters[at]) [step, at] = [step + 1, at + 1];
      else if (lastWildcard >= 0) [step, at] = [lastWildcard + 1, ++resumeAt];
      else return false;
    }
    while (steps[step] === ANY_TEXT) step++;
    return step === steps.length;
  };
}
