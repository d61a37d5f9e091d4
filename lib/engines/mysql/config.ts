import type mysql from 'mysql2';
import { MappingError } from '../../errors.js';

type Config = mysql.PoolOptions & { readonly resetOnRelease?: boolean };

/** The server allows 16,382 prepared statements in all, and the driver would keep that many on each connection. */
const DEFAULTS = { connectTimeout: 5000, maxPreparedStatements: 200, enableKeepAlive: true };

/** Settings on which exact values and row counts depend. They win over the user's. */
const REQUIRED = {
  charset: 'UTF8MB4_BIN',
  rowsAsArray: true,
  supportBigNumbers: true,
  bigNumberStrings: false,
  decimalNumbers: false,
  dateStrings: true,
  jsonStrings: true,
  typeCast: true,
  nestTables: false,
  namedPlaceholders: false,
  multipleStatements: false,
  waitForConnections: true,
  flags: ['FOUND_ROWS'],
} satisfies mysql.PoolOptions;

const PARTS_OF_ADDRESS = ['host', 'port', 'database', 'user', 'password'];

function optionOf(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** The driver lets a URL's options win over any that are false, so they are taken out of it, and read as it reads them. */
function splitUrl(uri: string): Config {
  if (!URL.canParse(uri))
    throw new MappingError('mysql() takes a URL of the form mysql://user:password@host/database.');
  const url = new URL(uri);
  const options = [...url.searchParams].filter(([name]) => !PARTS_OF_ADDRESS.includes(name));
  for (const [name] of options) url.searchParams.delete(name);
  return { ...Object.fromEntries(options.map(([name, text]) => [name, optionOf(text)])), uri: url.href };
}

export function poolConfig(address: string | Config): mysql.PoolOptions {
  const { uri, ...given } = typeof address === 'string' ? { uri: address } : address;
  const own = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  const merged: Config = { ...DEFAULTS, ...(uri ? splitUrl(uri) : {}), ...own };
  // A reset would undo the setting up of the session, and a format would rewrite our SQL.
  const { resetOnRelease, queryFormat, ...kept } = merged;
  return { ...kept, ...REQUIRED };
}
