import { keyAsText } from '../shards/choosers/keys.js';

const PROGRESS_EVERY_MS = 1000;

/** Our own messages hold no passwords, but one from a driver or from the user's configuration may. */
export function withoutPasswords(text: string): string {
  return text
    .replace(/(\w+:\/\/[^\s:/@]*:)\S*@/g, '$1***@')
    .replace(/(?<!\(using )(password|passwd|pwd)(["']?\s*[=:]\s*)("[^"]*"|'[^']*'|\{[^}]*\}|[^\s;&,]+)/gi, '$1$2***');
}

export function asJson(result: unknown, mask = withoutPasswords): string {
  const plain = (_: string, value: unknown) => {
    if (typeof value === 'bigint' || value instanceof Uint8Array) return keyAsText(value);
    return typeof value === 'string' ? mask(value) : (value ?? null);
  };
  return JSON.stringify(result, plain, 2);
}

/** Columns of text under their heads. */
export function table(heads: readonly string[], rows: readonly (readonly unknown[])[]): string {
  const lines = [heads, ...rows].map((row) => row.map((cell) => String(cell ?? '-')));
  const widths = heads.map((_, i) => Math.max(...lines.map((line) => line[i].length)));
  return lines
    .map((line) =>
      line
        .map((cell, i) => cell.padEnd(widths[i]))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

/** Prints a line when the stage changes, and else one a second. It goes to stderr, so that stdout holds only the result. */
export function progressPrinter(): (stage: string, detail?: string) => void {
  let [last, printedAt] = ['', 0];
  return (stage, detail) => {
    if (stage === last && performance.now() - printedAt < PROGRESS_EVERY_MS) return;
    [last, printedAt] = [stage, performance.now()];
    process.stderr.write(`${stage}${detail ? `: ${detail}` : ''}\n`);
  };
}

export const lines = (...parts: readonly (string | false | undefined)[]): string => parts.filter(Boolean).join('\n');
