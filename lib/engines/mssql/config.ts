import type mssql from 'mssql';
import { MappingError } from '../../errors.js';

/** Settings on which values, locks and error texts depend. They win over the user's, and undefined is the driver's default. */
const REQUIRED_OPTIONS = {
  useUTC: true,
  lowerCaseGuids: true,
  abortTransactionOnError: false,
  enableImplicitTransactions: false,
  enableAnsiNull: true,
  enableAnsiPadding: true,
  enableAnsiWarnings: true,
  enableArithAbort: true,
  enableConcatNullYieldsNull: true,
  enableNumericRoundabort: false,
  enableQuotedIdentifier: true,
  connectionIsolationLevel: undefined,
  textsize: undefined,
  camelCaseColumns: false,
  columnNameReplacer: undefined,
  useColumnNames: undefined,
  language: 'us_english',
};

const TAKES_NUMBER = /(Timeout|Interval|Size|Errors)$|^(datefirst|port)$/;

function optionOf(name: string, text: string): unknown {
  if (text === 'true' || text === 'false') return text === 'true';
  return TAKES_NUMBER.test(name) ? Number(text) : text;
}

/** `mssql` reads connection strings, but no URLs. */
function configOfUrl(url: URL): mssql.config {
  const options = [...url.searchParams].map(([name, text]) => [name, optionOf(name, text)]);
  return {
    server: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port ? Number(url.port) : undefined,
    user: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    database: decodeURIComponent(url.pathname.slice(1)) || undefined,
    options: Object.fromEntries(options),
  };
}

export function readAddress(driver: typeof mssql, address: string | object): mssql.config {
  if (typeof address === 'object') return address as mssql.config;
  try {
    const config = /^\w+:\/\//.test(address)
      ? configOfUrl(new URL(address))
      : driver.ConnectionPool.parseConnectionString(address);
    if (config.server) return config;
  } catch {
    // The error could quote the password.
  }
  throw new MappingError(
    'mssql() takes a URL of the form mssql://user:password@host/database, or a connection string with a Server.',
  );
}

export function poolConfig(given: mssql.config, max: number): mssql.config {
  const config = {
    ...given,
    connectionTimeout: given.connectionTimeout ?? 5000,
    // A statement has only the time limit that its caller gives.
    requestTimeout: given.requestTimeout ?? 0,
    // The default costs a round trip at every checkout.
    validateConnection: 'socket',
    stream: false,
    parseJSON: false,
    // Our smallest pool may be below the user's minimum, which the driver refuses.
    pool: { ...given.pool, max, min: Math.min(given.pool?.min ?? 0, max) },
    options: { ...given.options, ...REQUIRED_OPTIONS },
  };
  return config as mssql.config;
}
