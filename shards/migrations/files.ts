import { readdir } from 'node:fs/promises';
import { basename, extname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { MappingError } from '../../lib/errors.js';
import { checkMigrations } from '../../lib/schema/step-checks.js';
import type { Migration } from '../../lib/schema/steps.js';

/** A list of migrations, or the folder of their files. */
export type Migrations = readonly Migration[] | string | URL;

/** A module's default export. Node 20 cannot import TypeScript by itself. */
export async function importDefault(path: string): Promise<unknown> {
  if (!/\.[cm]?ts$/.test(path)) return (await import(pathToFileURL(path).href)).default;
  const { createJiti } = await import('jiti');
  return createJiti(pathToFileURL(path).href, { fsCache: false }).import(path, { default: true });
}

/** The names of a folder's migration files, in their order. */
export async function migrationFiles(folder: string): Promise<string[]> {
  const names = await readdir(folder).catch((cause) => {
    throw new MappingError(`The folder of migrations, ${folder}, cannot be read. Check its path, or create it.`, {
      cause,
    });
  });
  return names.filter((name) => /(?<!\.d)\.[cm]?[jt]s$/.test(name)).sort();
}

async function readFolder(folder: string): Promise<Migration[]> {
  const migrations: Migration[] = [];
  for (const file of await migrationFiles(folder)) {
    const given = await importDefault(join(folder, file)).catch((cause) => {
      throw new MappingError(`The migration ${file} cannot be loaded: ${cause?.message}`, { cause });
    });
    migrations.push({ name: basename(file, extname(file)), ...(given as object) } as Migration);
  }
  return migrations;
}

/** Files come in the order of their names, which are also the migrations' own. */
export async function readMigrations(given: Migrations): Promise<readonly Migration[]> {
  const migrations =
    typeof given === 'string' || given instanceof URL
      ? await readFolder(given instanceof URL ? fileURLToPath(given) : resolve(given))
      : given;
  checkMigrations(migrations);
  return migrations;
}
