import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Cluster, createCluster } from '../shards/cluster.js';
import type { Config } from '../shards/config.js';
import { importDefault, type Migrations } from '../shards/migrations/files.js';
import { UsageError } from './usage.js';

const NAMES = ['js', 'mjs', 'ts'].map((extension) => `shardwise.config.${extension}`);

export interface Project {
  readonly cluster: Cluster;
  /** Empty when the default folder is not there. */
  readonly migrations: Migrations;
  /** Undefined when the configuration lists its migrations itself. */
  readonly folder: string | undefined;
}

function findConfig(folder: string): string {
  const found = NAMES.map((name) => join(folder, name)).find(existsSync);
  if (found) return found;
  if (dirname(folder) !== folder) return findConfig(dirname(folder));
  throw new UsageError(
    `There is no ${NAMES.join(', ')} here or above. Write one whose default export is the options of createCluster(), or pass --config.`,
  );
}

export async function openProject(given: string | undefined): Promise<Project> {
  const path = given === undefined ? findConfig(process.cwd()) : resolve(given);
  // From a folder below, a relative SQLite path would otherwise name a new, empty database.
  if (given === undefined) process.chdir(dirname(path));
  try {
    if (!existsSync(path)) throw new Error('The file is not there.');
    const exported = await importDefault(path);
    const config = await (typeof exported === 'function' ? exported() : exported);
    if (typeof config !== 'object' || config === null)
      throw new Error('Its default export must be the options of createCluster(), or a cluster.');
    const { migrations: named, ...options } = (config instanceof Cluster ? {} : config) as Config;
    const cluster = config instanceof Cluster ? config : createCluster(options);
    if (Array.isArray(named)) return { cluster, migrations: named, folder: undefined };
    const folder =
      named instanceof URL
        ? fileURLToPath(named)
        : resolve(dirname(path), (named as string | undefined) ?? 'migrations');
    return { cluster, migrations: named === undefined && !existsSync(folder) ? [] : folder, folder };
  } catch (error) {
    throw new UsageError(`The configuration ${path} cannot be used. ${(error as Error)?.message}`);
  }
}
