// The compiler gives the types, and a bundler joins the code: Node takes several times as long to import it file by file.
import { execFileSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { build } from 'rolldown';

const ENGINES = ['sqlite', 'postgres', 'mysql', 'mssql'];
const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');

rmSync('dist', { recursive: true, force: true });
try {
  execFileSync(process.execPath, [tsc], { stdio: 'inherit' });
} catch {
  process.exit(1);
}

const common = { platform: 'node', external: /^[^./\\](?!:)/ };
const output = { dir: 'dist', format: 'esm', comments: false, minifyInternalExports: false };

/** What importing the package loads. It becomes one file, which the other entry points share. */
const core = new Set();
const findCore = {
  name: 'find-core',
  buildEnd() {
    core.add(resolve('index.ts'));
    for (const id of core) for (const next of this.getModuleInfo(id)?.importedIds ?? []) core.add(next);
  },
};

await build({
  ...common,
  input: {
    index: 'index.ts',
    cli: 'cli/main.ts',
    ...Object.fromEntries(ENGINES.map((engine) => [engine, `lib/engines/${engine}/index.ts`])),
  },
  plugins: [findCore],
  output: {
    ...output,
    chunkFileNames: '[name].js',
    codeSplitting: { groups: [{ name: 'core', test: (id) => core.has(id) }] },
  },
});
// A thread needs little of the core, and starts sooner with its own copy of that.
await build({ ...common, input: { 'shardwise-worker': 'lib/engines/sqlite/worker.ts' }, output });
chmodSync('dist/cli.js', 0o755);
