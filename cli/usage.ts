/** The command line or the configuration is wrong, and nothing was tried. */
export class UsageError extends Error {
  readonly code = 'USAGE';
}

export const EXIT = { done: 0, failed: 1, usage: 2, needsAttention: 3, interrupted: 130 } as const;

export const FLAGS = {
  config: {
    type: 'string',
    short: 'c',
    about: 'The configuration file. The default is the nearest shardwise.config.{js,mjs,ts}',
  },
  json: { type: 'boolean', about: 'Print the result, or the error, as JSON' },
  quiet: { type: 'boolean', short: 'q', about: 'Print no progress' },
  help: { type: 'boolean', short: 'h', about: 'Show this help' },
  version: { type: 'boolean', short: 'v', about: 'Show the version' },
  'dry-run': { type: 'boolean', about: 'Check and print the plan, and change nothing' },
  'allow-data-loss': { type: 'boolean', about: 'Allow steps that drop tables or columns, narrow types or delete rows' },
  tenants: { type: 'string', about: "How many of each shard's largest tenants to show. The default is 5" },
} as const;

export type Flag = keyof typeof FLAGS;

export const COMMON_FLAGS: readonly Flag[] = ['config', 'json', 'quiet', 'help', 'version'];

export interface Usage {
  readonly about: string;
  readonly args?: readonly string[];
  readonly flags?: readonly Flag[];
}

const listed = (entries: readonly (readonly [string, string])[]): string =>
  entries.map(([name, about]) => `  ${name.padEnd(26)}${about}`).join('\n');

const flagList = (flags: readonly Flag[]): string =>
  listed(
    flags.map((flag) => [
      `${'short' in FLAGS[flag] ? `-${FLAGS[flag].short}, ` : ''}--${flag}${FLAGS[flag].type === 'string' ? ' <value>' : ''}`,
      FLAGS[flag].about,
    ]),
  );

export const synopsis = (name: string, { args = [] }: Usage): string =>
  [name, ...args.map((arg) => `<${arg}>`)].join(' ');

const EXIT_CODES =
  'Exit codes: 0 done, 1 failed, 2 wrong usage or configuration, 3 it ran and found something that needs attention, 130 interrupted.';

export function helpFor(name: string, usage: Usage): string {
  return `Usage: shardwise ${synopsis(name, usage)} [options]\n\n${usage.about}\n\nOptions:\n${flagList([...(usage.flags ?? []), ...COMMON_FLAGS])}\n\n${EXIT_CODES}`;
}

export function overview(commands: Readonly<Record<string, Usage>>): string {
  const list = listed(Object.entries(commands).map(([name, usage]) => [synopsis(name, usage), usage.about]));
  return `Usage: shardwise <command> [options]\n\nCommands:\n${list}\n\nOptions:\n${flagList(COMMON_FLAGS)}\n\nRun shardwise <command> --help for a command's own options.\n${EXIT_CODES}`;
}
