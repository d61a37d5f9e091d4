// The service and the shardwise command both read this file.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Config, Engine } from 'shardwise';
import { mssql } from 'shardwise/mssql';
import { mysql } from 'shardwise/mysql';
import { postgres } from 'shardwise/postgres';
import { sqlite } from 'shardwise/sqlite';
import { Ticket } from './ticket.js';

const SERVERS: Record<string, (url: string) => Engine> = { postgres, postgresql: postgres, mysql, mssql };

function engineFor(address: string): Engine {
  const scheme = /^(\w+):\/\//.exec(address)?.[1];
  if (scheme === undefined) return sqlite(address);
  if (!SERVERS[scheme]) throw new Error(`SHARD_URLS takes file paths, and URLs of ${Object.keys(SERVERS).join(', ')}.`);
  return SERVERS[scheme](address);
}

function defaultFiles(folder: string): string[] {
  mkdirSync(folder, { recursive: true });
  return [1, 2, 3].map((n) => join(folder, `shard${n}.db`));
}

const addresses = process.env.SHARD_URLS?.split(',') ?? defaultFiles(process.env.DATA_DIR ?? 'data');

export default {
  // Each database records its shard's id, so a new address goes at the end of the list.
  shards: Object.fromEntries(addresses.map((address, i) => [`shard${i + 1}`, engineFor(address)])),
  entities: [Ticket],
} satisfies Config;
