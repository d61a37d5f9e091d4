#!/usr/bin/env node
import { createRequire } from 'node:module';
import { parseArgs } from 'node:util';
import { COMMANDS } from './commands.js';
import { openProject } from './config.js';
import { asJson, progressPrinter, withoutPasswords } from './output.js';
import { COMMON_FLAGS, EXIT, FLAGS, type Flag, helpFor, overview, synopsis, UsageError } from './usage.js';

const ALIASES: Readonly<Record<string, string>> = { move: 'move-key', moveKey: 'move-key' };

const print = (text: string): void => void process.stdout.write(`${text}\n`);

function readCommandLine(): { flags: Partial<Record<Flag, string | boolean>>; words: string[] } {
  try {
    const { values, positionals } = parseArgs({ options: FLAGS, allowPositionals: true });
    return { flags: values, words: positionals };
  } catch (error) {
    throw new UsageError(`${(error as Error).message}\nRun shardwise --help.`);
  }
}

async function main(stop: AbortController): Promise<number> {
  const { flags, words } = readCommandLine();
  const [given, ...args] = words[0] === 'help' ? words.slice(1) : words;
  const name = Object.hasOwn(ALIASES, given) ? ALIASES[given] : given;
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (given !== undefined && !command)
    throw new UsageError(`There is no command '${given}'. The commands are ${Object.keys(COMMANDS).join(', ')}.`);
  if (flags.version || flags.help || words[0] === 'help') {
    print(
      flags.version
        ? createRequire(import.meta.url)('shardwise/package.json').version
        : command
          ? helpFor(name, command)
          : overview(COMMANDS),
    );
    return EXIT.done;
  }
  if (!command) throw new UsageError(`A command is needed.\n\n${overview(COMMANDS)}`);
  const foreign = Object.keys(flags).find(
    (flag) => ![...COMMON_FLAGS, ...(command.flags ?? [])].includes(flag as Flag),
  );
  if (foreign) throw new UsageError(`${name} has no option --${foreign}. Run shardwise ${name} --help.`);
  if (args.length !== (command.args?.length ?? 0))
    throw new UsageError(`Usage: shardwise ${synopsis(name, command)} [options]`);

  const project = await openProject(flags.config as string | undefined);
  // The first signal lets a move undo its copy. A second ends the process at once, which is safe too.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort());
  try {
    const progress = flags.quiet ? () => undefined : progressPrinter();
    const { result, text, needsAttention, isVerbatim } = await command.run({
      ...project,
      args,
      flags,
      signal: stop.signal,
      progress,
    });
    const mask = isVerbatim ? String : withoutPasswords;
    print(flags.json ? asJson(result, mask) : mask(text));
    return needsAttention ? EXIT.needsAttention : EXIT.done;
  } finally {
    await project.cluster.close();
  }
}

const stop = new AbortController();
const exitCode = await main(stop).catch((error) => {
  const { code = 'ERROR', message = String(error), shard } = error ?? {};
  if (process.argv.includes('--json')) print(asJson({ error: { code, message, shard } }));
  else process.stderr.write(`${withoutPasswords(message)}\n`);
  return stop.signal.aborted ? EXIT.interrupted : error instanceof UsageError ? EXIT.usage : EXIT.failed;
});
// The configuration may have started something that would keep the process alive.
process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)));
