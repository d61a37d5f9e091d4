// Empty databases of each engine, with a way to reach them past shardwise.
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import mssqlDriver from 'mssql';
import mysqlDriver from 'mysql2/promise';
import pg from 'pg';
import { mssql } from 'shardwise/mssql';
import { mysql } from 'shardwise/mysql';
import { postgres } from 'shardwise/postgres';
import { sqlite } from 'shardwise/sqlite';

const freshName = () => `test_${randomBytes(6).toString('hex')}`;

async function onPostgres(url, text) {
  const client = new pg.Client(url);
  await client.connect();
  try {
    return [await client.query({ text, rowMode: 'array' })].flat().at(-1).rows;
  } finally {
    await client.end();
  }
}

async function onMysql(uri, text) {
  const connection = await mysqlDriver.createConnection({ uri, rowsAsArray: true });
  try {
    return (await connection.query(text))[0];
  } finally {
    await connection.end();
  }
}

async function onMssql(address, text) {
  const url = new URL(address);
  const pool = await new mssqlDriver.ConnectionPool({
    server: url.hostname,
    port: Number(url.port || 1433),
    user: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    database: url.pathname.slice(1) || 'master',
    arrayRowMode: true,
    options: Object.fromEntries([...url.searchParams].map(([name, flag]) => [name, flag === 'true'])),
  }).connect();
  try {
    return (await pool.batch(text)).recordset;
  } finally {
    await pool.close();
  }
}

export function withDatabase(url, name) {
  return Object.assign(new URL(url), { pathname: `/${name}` }).href;
}

const MAKERS = {
  async sqlite() {
    const folder = mkdtempSync(join(tmpdir(), 'shardwise-test-'));
    const path = join(folder, 'shard.db');
    return {
      address: path,
      engine: (options) => sqlite(path, { synchronous: 'normal', ...options }),
      async raw(text) {
        const database = new Sqlite(path);
        try {
          const statement = database.prepare(text);
          return statement.reader ? statement.raw().all() : statement.run();
        } finally {
          database.close();
        }
      },
      drop: async () => rmSync(folder, { recursive: true, force: true }),
    };
  },

  async postgres(server = process.env.POSTGRES_URL) {
    const schema = freshName();
    // An address of its own keeps it from sharing a connection with other schemas, as a separate server would.
    const address = `${server}${server.includes('?') ? '&' : '?'}application_name=${schema}`;
    return {
      address,
      schema,
      engine: (options, url = address) => postgres(url, { schema, ...options }),
      raw: (text) => onPostgres(server, `CREATE SCHEMA IF NOT EXISTS ${schema}; SET search_path TO ${schema}; ${text}`),
      alone: (text) => onPostgres(server, text),
      drop: () => onPostgres(server, `DROP SCHEMA IF EXISTS ${schema} CASCADE`),
    };
  },

  async mysql(server = process.env.MYSQL_URL) {
    const name = freshName();
    await onMysql(server, `CREATE DATABASE ${name}`);
    const address = withDatabase(server, name);
    return {
      address,
      engine: (options, url = address) => mysql(url, options),
      raw: (text) => onMysql(address, text),
      drop: () => onMysql(server, `DROP DATABASE ${name}`),
    };
  },

  async mssql(server = process.env.MSSQL_URL) {
    const name = freshName();
    await onMssql(server, `CREATE DATABASE ${name}`);
    // Tests read beside open transactions, which would otherwise block them.
    await onMssql(server, `ALTER DATABASE ${name} SET READ_COMMITTED_SNAPSHOT ON`);
    const address = withDatabase(server, name);
    return {
      address,
      engine: (options, url = address) => mssql(url, options),
      raw: (text) => onMssql(address, text),
      drop: () =>
        onMssql(server, `ALTER DATABASE ${name} SET SINGLE_USER WITH ROLLBACK IMMEDIATE; DROP DATABASE ${name}`),
    };
  },
};

const SERVER_VARIABLES = { postgres: 'POSTGRES_URL', mysql: 'MYSQL_URL', mssql: 'MSSQL_URL' };

export const isAvailable = (kind) => !(kind in SERVER_VARIABLES) || Boolean(process.env[SERVER_VARIABLES[kind]]);

export async function newDatabase(kind, server) {
  return { kind, ...(await MAKERS[kind](server)) };
}
