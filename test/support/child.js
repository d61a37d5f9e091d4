import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** Runs a module's source in a process of its own, and gives what it printed. It must end by itself. */
export async function runScript(source, { flags = [], cwd, env } = {}) {
  const options = { timeout: 240_000, cwd, env: { ...process.env, ...env } };
  return (
    await promisify(execFile)(process.execPath, [...flags, '--input-type=module', '-e', source], options)
  ).stdout.trim();
}

/** Source for the option `shards` over a test's databases. */
export function shardsSource(databases) {
  const engine = ({ kind, address, schema }) =>
    `(await import('shardwise/${kind}')).${kind}(${JSON.stringify(address)}, ${JSON.stringify({ schema })})`;
  return `{ ${Object.entries(databases)
    .map(([id, database]) => `${id}: ${engine(database)}`)
    .join(', ')} }`;
}

/** Runs a TypeScript file. */
export const JITI = 'node_modules/jiti/lib/jiti-cli.mjs';
