// Runs a command with POSTGRES_URL and MYSQL_URL set, starting the servers for those that are not.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { checkRecorded } from '../mssql/corpus.js';
import { startMariaDb, startPostgres } from './servers.js';

const STARTERS = { POSTGRES_URL: startPostgres, MYSQL_URL: startMariaDb };
const folder = mkdtempSync(join(tmpdir(), 'shardwise-run-'));
const env = { ...process.env, RECORDED_STATEMENTS: join(folder, 'statements.jsonl') };
const servers = [];

try {
  for (const [variable, start] of Object.entries(STARTERS)) {
    const server = env[variable] ? undefined : await start();
    if (server) {
      servers.push(server);
      env[variable] = server.url;
    }
  }
  if (!env.MYSQL_URL) {
    const message = 'MariaDB is not installed and MYSQL_URL is not set';
    if (env.REQUIRE_ENGINES) throw new Error(`${message}, but REQUIRE_ENGINES is.`);
    console.log(`${message}, so its tests are skipped.`);
  }
  const [command, ...args] = process.argv.slice(2);
  const child = spawn(command, args, { env, stdio: 'inherit', shell: process.platform === 'win32' });
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal));
  const [code] = await once(child, 'exit');
  process.exitCode = code === 0 && (await checkRecorded(env.RECORDED_STATEMENTS)) ? 0 : 1;
} finally {
  rmSync(folder, { recursive: true, force: true });

  await Promise.all(servers.map((server) => server.stop()));
}
