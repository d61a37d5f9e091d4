import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import test from 'ava';
import Sqlite from 'better-sqlite3';
import { freePort } from './support/servers.js';

const config = ({ shards = ['a', 'b'], fields = '', typed = '' } = {}) => `
  import { entity, integer, text } from 'shardwise';
  import { sqlite } from 'shardwise/sqlite';
  class Note extends entity('notes', { id: integer().primaryKey(), tenant: integer(), ${fields} }, { shardKey: 'tenant' }) {}
  const ids${typed} = ${JSON.stringify(shards)};
  export default { shards: Object.fromEntries(ids.map((id) => [id, sqlite(id + '.db')])), entities: [Note], leaseMs: 20 };`;

function project(t, file, source) {
  const cwd = mkdtempSync(join(tmpdir(), 'shardwise-cli-'));
  t.teardown(() => rmSync(cwd, { recursive: true }));
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/shardwise'), 'junction');
  const write = (name, text) => writeFileSync(join(cwd, name), text);
  write('package.json', '{ "type": "module" }');
  if (file) write(file, source);
  const run = (line, folder = '.') =>
    new Promise((done) =>
      execFile(
        process.execPath,
        [resolve('dist/cli.js'), ...line.split(' ').filter(Boolean)],
        { cwd: join(cwd, folder) },
        (error, out, err) => done({ code: error?.code ?? 0, out, err }),
      ),
    );
  return { cwd, write, run, json: async (line) => JSON.parse((await run(`${line} --json`)).out) };
}

test.serial('a cluster is made, changed, grown and shrunk from the command line', async (t) => {
  const { cwd, write, run, json } = project(t, 'shardwise.config.js', config({ fields: 'body: text().nullable()' }));
  const onShard = (id, sql) => new Sqlite(join(cwd, `${id}.db`)).exec(sql).close();
  t.regex((await run('generate first')).out, /Wrote migrations.\d{14}_first\.mjs/);
  t.regex((await run('status')).out, /_first +pending +pending/);
  t.like(await run('migrate'), { code: 0 });
  const { shard } = await json('locate 7');
  const other = shard === 'a' ? 'b' : 'a';
  onShard(shard, "insert into notes values (1, 7, 'x'), (2, 7, 'y')");
  t.regex((await run('status')).out, /sqlite +member +2048 +\d+_first +2 +7 \(2\)/);
  t.regex((await run(`move-key 7 ${other} --dry-run`)).out, new RegExp(`Would move:\n.*\n${shard} +${other} +1 +0 +2`));
  const moved = await run(`move-key 7 ${other} --json`);
  t.deepEqual([JSON.parse(moved.out).moves[0].rows, /copying . -> .: 0 of 2 rows/.test(moved.err)], [2, true]);

  write('shardwise.config.js', config({ shards: ['a', 'b', 'c'] }));
  t.is((await run('verify')).code, 3);
  await run('generate second');
  t.like(await json('migrate'), { error: { code: 'INVALID_VALUE' } });
  t.like(await run('migrate --allow-data-loss --quiet'), { code: 0, err: '' });
  t.is(readdirSync(join(cwd, 'migrations')).length, 2);
  t.is(
    (await json('rebalance')).moves.reduce((sum, { buckets }) => sum + buckets, 0),
    1365,
  );
  t.is((await run('drain b')).code, 0);
  t.deepEqual(
    (await json('status')).shards.map(({ state, buckets }) => `${state} ${buckets}`),
    ['member 2048', 'drained 0', 'member 2048'],
  );
  for (const line of ['verify', 'health', 'recover', 'cancel-move', 'create-schema', 'generate third'])
    t.is((await run(line)).code, 0, line);
});

test.serial('the configuration and the migrations may be TypeScript', async (t) => {
  const { cwd, run, write, json } = project(t, 'shardwise.config.ts', config({ typed: ': string[]' }));
  await run('create-schema');
  mkdirSync(join(cwd, 'migrations'));
  write(
    'migrations/1_index.ts',
    "const table: string = 'notes'; export default { steps: [{ op: 'addIndex', table, columns: ['id', 'tenant'] }] };",
  );
  t.deepEqual(
    (await json('migrate')).applied.map(({ migration }) => migration),
    ['1_index', '1_index'],
  );
});

test.serial('help needs no configuration, and wrong usage exits with 2', async (t) => {
  const { run, json, write } = project(t);
  t.like(await run('--help'), { code: 0, err: '' });
  t.regex((await run('drain --help')).out, /Usage: shardwise drain <shard>[\s\S]*--dry-run/);
  t.regex((await run('--version')).out, /^\d+\.\d+/);
  const mistakes = {
    '': /command is needed/,
    statsu: /no command/,
    'status --dry-run': /no option/,
    '--nope': /--nope/,
    drain: /<shard>/,
    status: /no shardwise\.config/,
    'status -c x.js': /not there/,
  };
  for (const [line, message] of Object.entries(mistakes)) {
    const { code, err } = await run(line);
    t.deepEqual([code, message.test(err)], [2, true], line);
  }
  write('shardwise.config.mjs', config());
  t.like(await json('move-key seven a'), { error: { code: 'INVALID_VALUE' } });
  t.is((await run('drain a')).code, 1);
});

test.serial('no output holds a password', async (t) => {
  const url = `postgres://app:hun@ter2@127.0.0.1:${await freePort()}/shop`;
  const { run, write } = project(
    t,
    'shardwise.config.mjs',
    `import { postgres } from 'shardwise/postgres'; export default { shards: { a: postgres('${url}') }, entities: [] };`,
  );
  write('broken.mjs', `throw new Error('cannot use ${url} or Server=x;Password=hunter2;');`);
  for (const [line, exitCode] of [
    ['health', 3],
    ['status --json', 3],
    ['migrate', 1],
    ['verify --json', 1],
    ['status -c broken.mjs', 2],
    ['status --json -c broken.mjs', 2],
  ]) {
    const { code, out, err } = await run(line);
    t.deepEqual([code, /ter2/.test(out + err)], [exitCode, false], line);
  }
});

test.serial('a password is masked under a longer name, and a printed migration is left as it is', async (t) => {
  const { run, write } = project(t, 'shardwise.config.js', "throw new Error('PGPASSWORD=s3cret DB_PASSWD: s3cret')");
  t.regex((await run('status')).err, /PGPASSWORD=\*\*\* DB_PASSWD: \*\*\*/);
  write('shardwise.config.js', config({ fields: `hint: text().serverDefault("'password: 8 letters'")` }));
  for (const flag of ['', '--json'])
    t.regex((await run(`generate first --dry-run ${flag}`)).out, /password: 8 letters/);
});

test.serial('a generated file comes after those that were named by hand', async (t) => {
  const { cwd, run, write } = project(t, 'shardwise.config.js', config());
  mkdirSync(join(cwd, 'migrations'));
  write('migrations/init.js', 'export default { steps: [] };');
  for (const [name, fields] of [
    ['second', ''],
    ['added', 'body: text().nullable()'],
  ]) {
    await run('migrate');
    write('shardwise.config.js', config({ fields }));
    await run(`generate ${name}`);
  }
  t.regex(
    readdirSync(join(cwd, 'migrations')).sort().join(),
    /^init\.js,init_\d{14}_second\.mjs,init_\d{14}_added\.mjs$/,
  );
});

test.serial('from a folder below the configuration, the command opens the same databases', async (t) => {
  const { cwd, run } = project(t, 'shardwise.config.js', config());
  mkdirSync(join(cwd, 'src'));
  await run('create-schema');
  t.like(await run('verify', 'src'), { code: 0 });
  t.deepEqual(readdirSync(join(cwd, 'src')), []);
});

test.serial('migrate without any migration says how to write one', async (t) => {
  const { run } = project(t, 'shardwise.config.js', config());
  t.regex((await run('migrate')).out, /no migrations.*generate <name>/);
  await run('generate first');
  await run('migrate');
  t.regex((await run('migrate')).out, /up to date/);
});
