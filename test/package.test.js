// The package as a user gets it. These tests need the npm registry, for its dependencies.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import test from 'ava';
import { runScript } from './support/child.js';
import { COMPILERS, typeCheck } from './support/compilers.js';

const scratch = mkdtempSync(join(tmpdir(), 'shardwise-package-'));
const source = join(scratch, 'source');
const tarball = join(scratch, `shardwise-${JSON.parse(readFileSync('package.json', 'utf8')).version}.tgz`);
const [, EXAMPLE] = /```[jt]s\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'));

/** npm passes this project's own settings on to its scripts. */
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name)),
);
const run = async (cwd, command, ...args) =>
  (
    await promisify(execFile)(command, args, { cwd, env }).catch((error) =>
      Promise.reject(new Error(error.message + error.stdout)),
    )
  ).stdout;

function lend(folder, name) {
  mkdirSync(join(folder, 'node_modules', name, '..'), { recursive: true });
  symlinkSync(resolve('node_modules', name), join(folder, 'node_modules', name), 'dir');
}

// Packing builds, so it is done in a copy: the other tests are using dist.
test.before(async () => {
  const isKept = (path) => !/(^|[/\\])(node_modules|dist|data|\.git|\.cache)$/.test(relative('.', path));
  cpSync('.', source, { recursive: true, filter: isKept });
  await run(source, 'git', 'init', '--quiet');
  await run(source, 'git', 'add', '--all');
  await run(
    source,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    '-c',
    'commit.gpgsign=false',
    'commit',
    '--quiet',
    '-m',
    'Copy',
  );
  symlinkSync(resolve('node_modules'), join(source, 'node_modules'), 'dir');
  await run(source, 'npm', 'pack', '--pack-destination', scratch);
});

test.after.always(() => rmSync(scratch, { recursive: true, force: true }));

async function install(spec) {
  const app = mkdtempSync(join(scratch, 'app-'));
  writeFileSync(join(app, 'package.json'), '{ "type": "module" }');
  await run(app, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', spec);
  return app;
}

async function worksInstalled(t, spec) {
  t.timeout(900_000);
  const app = await install(spec);
  await t.throwsAsync(runScript(EXAMPLE, { cwd: app }), { message: /npm install better-sqlite3/ });
  // Installing it anew would compile it anew.
  lend(app, 'better-sqlite3');
  const countingThreads = `let threads = 0; process.on('worker', () => threads++); ${EXAMPLE}; console.log(threads > 0);`;
  t.is(await runScript(countingThreads, { cwd: app }), '19.80\n19.80\ntrue');

  writeFileSync(
    join(app, 'shardwise.config.ts'),
    `import { type Config, entity, integer } from 'shardwise';
    import { sqlite } from 'shardwise/sqlite';
    class Row extends entity('rows', { id: integer().primaryKey() }, { shardKey: 'id' }) {}
    export default { shards: { a: sqlite('a.db'), b: sqlite('b.db') }, entities: [Row] } satisfies Config;`,
  );
  const shardwise = (...args) => run(app, 'npx', '--no-install', 'shardwise', ...args);
  await shardwise('create-schema');
  t.is((await shardwise('locate', '7')).trim(), 'b');
  t.deepEqual(JSON.parse(await shardwise('verify', '--json')).problems, []);
}

test.serial("from npm pack, it runs the README's example, threads and the command", (t) => worksInstalled(t, tarball));

// npm installs all development dependencies to build it, which takes minutes.
(process.env.INSTALL_FROM_GIT ? test.serial : test.serial.skip)('from a git URL, it does the same', (t) =>
  worksInstalled(t, `git+${pathToFileURL(source)}`),
);

(process.features.require_module ? test.serial : test.serial.skip)(
  'require gives the same exports as import',
  async (t) => {
    const app = await install(tarball);
    const script = `for (const name of ['shardwise', ...['sqlite', 'postgres', 'mysql', 'mssql'].map((engine) => 'shardwise/' + engine)]) {
      const required = require(name);
      import(name).then((imported) => console.log(Object.keys(imported).some((key) => required[key] === imported[key])));
    }`;
    t.is(await run(app, process.execPath, '--input-type=commonjs', '-e', script), 'true\n'.repeat(5));
  },
);

test.serial("its types check without any driver's types", async (t) => {
  const app = await install(tarball);
  lend(app, '@types/node');
  cpSync('test/types', app, { recursive: true });
  writeFileSync(join(app, 'example.ts'), EXAMPLE);
  writeFileSync(
    join(app, 'engines.ts'),
    ['postgres', 'mysql', 'mssql'].map((engine) => `export * from 'shardwise/${engine}';`).join('\n'),
  );
  for (const version of Object.keys(COMPILERS)) t.is(await typeCheck(version, app), '');
});

test.serial('publint and arethetypeswrong find nothing', async (t) => {
  t.regex(await run('.', 'npx', '--no-install', 'publint', 'run', tarball, '--strict'), /All good/);
  await t.notThrowsAsync(run('.', 'npx', '--no-install', 'attw', tarball, '--profile', 'esm-only'));
});
