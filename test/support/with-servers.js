// Runs a command with POSTGRES_URL and MYSQL_URL set, starting the servers for those that are not.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { startMariaDb, startPostgres } from './servers.js';

const STARTERS = { POSTGRES_URL: startPostgres, MYSQL_URL: startMariaDb };
const env = { ...process.env };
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
  process.exitCode = code ?? 1;
} finally {
  await Promise.all(servers.map((server) => server.stop()));
}
