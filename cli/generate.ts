import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join, parse, relative } from 'node:path';
import { inspect } from 'node:util';
import { migrationFiles } from '../shards/migrations/files.js';
import type { Call, Outcome } from './command.js';
import { lines } from './output.js';
import { UsageError } from './usage.js';

/** Names decide the order, so a new one must come last, even after one made by a fast clock or named by hand. */
function nextFile(last: string | undefined, name: string): string {
  const now = Number(new Date().toISOString().replace(/\D/g, '').slice(0, 14));
  if (last === undefined || last < String(now)) return `${now}_${name}.mjs`;
  const [, prefix = `${parse(last).name}_`, time = 0] = /^(.*?)([1-8]\d{13})(?!\d)/.exec(last) ?? [];
  return `${prefix}${Math.max(now, Number(time) + 1)}_${name}.mjs`;
}

export async function generate({ cluster, migrations, folder, args: [name], flags }: Call): Promise<Outcome> {
  if (!/^[\w-]+$/.test(name)) throw new UsageError("A migration's name takes letters, digits, '_' and '-'.");
  const { steps, notes } = await cluster.generateMigration(
    folder === undefined || existsSync(folder) ? migrations : [],
  );
  if (steps.length === 0)
    return {
      result: { file: null, steps, notes },
      text: lines('No step is needed.', ...notes),
      needsAttention: notes.length > 0,
    };
  const shown = inspect({ steps }, { depth: null, maxArrayLength: null, maxStringLength: null, breakLength: 110 });
  const source = `${notes.map((note) => `// ${note.replace(/\s/g, ' ')}\n`).join('')}/** @type {Pick<import('shardwise').Migration, 'steps'>} */\nexport default ${shown};\n`;
  if (flags['dry-run'] || folder === undefined)
    return { result: { file: null, steps, notes }, text: source, isVerbatim: true };
  await mkdir(folder, { recursive: true });
  const file = join(folder, nextFile((await migrationFiles(folder)).at(-1), name));
  await writeFile(file, source, { flag: 'wx' });
  return {
    result: { file, steps, notes },
    isVerbatim: true,
    text: lines(`Wrote ${relative('.', file)}, with ${steps.length} step(s).`, ...notes),
  };
}
