import { createRequire } from 'node:module';
import { DriverMissingError, MappingError } from '../errors.js';
import { checkOptions } from '../support.js';
import type { Engine, EngineOptions, ServerOptions } from './engine.js';

/** Timers and servers keep a time limit in 32 bits. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

export function checkEngineOptions(options: EngineOptions, own: readonly string[], subject: string): void {
  checkOptions(options, ['returning', 'lockTimeoutMs', ...own], subject, MappingError);
  checkChoice(options.returning, [true, false], `returning of ${subject}`);
  checkCount(options.lockTimeoutMs, `lockTimeoutMs of ${subject}`);
  if ((options.lockTimeoutMs ?? 0) > LONGEST_TIMEOUT_MS)
    throw new MappingError(`The option lockTimeoutMs of ${subject} takes at most ${LONGEST_TIMEOUT_MS}.`);
}

export function checkChoice(value: unknown, choices: readonly unknown[], subject: string): void {
  if (value === undefined || choices.includes(value)) return;
  throw new MappingError(
    `The option ${subject} takes ${choices.map((choice) => JSON.stringify(choice)).join(' or ')}.`,
  );
}

export function checkCount(value: unknown, subject: string): void {
  if (value === undefined || (Number.isSafeInteger(value) && (value as number) > 0)) return;
  throw new MappingError(`The option ${subject} takes a whole number above 0.`);
}

/** A list, a promise or a live pool has no address among its keys, so a driver would go to its default server. */
const isConfiguration = (address: object): boolean =>
  !Array.isArray(address) && !('then' in address) && !('query' in address);

/** A URL as text, or a copy of the driver's configuration. */
export function serverAddress(address: unknown, subject: string): string | object {
  if (typeof address === 'string' && address !== '') return address;
  if (address instanceof URL) return address.href;
  if (typeof address !== 'object' || address === null) {
    throw new MappingError(
      `${subject} takes a URL or the driver's configuration, but got ${address === '' ? 'an empty string' : typeof address}. If it comes from an environment variable, set that variable.`,
    );
  }
  if (isConfiguration(address)) return { ...address };
  throw new MappingError(
    `${subject} takes a URL or the driver's configuration, and no list, promise, pool or client. It opens its own connections.`,
  );
}

export function withReplicas<O extends ServerOptions>(
  primary: Engine,
  options: O,
  describe: (address: string | object | undefined, options: O) => Engine,
): Engine {
  const { replicas = [] } = options;
  if (!Array.isArray(replicas))
    throw new MappingError(`The option replicas of ${primary.name}() takes a list of addresses.`);
  primary.replicas = replicas.map((address) => describe(address, { ...options, replicas: [] }));
  return primary;
}

/** Drivers are optional peers, so each is loaded only when a cluster has a shard that needs it. */
export function loadDriver<T>(name: string): T {
  if (!import.meta.url)
    throw new DriverMissingError(
      `The package ${name} cannot be loaded from a CommonJS bundle. Mark shardwise as external in the bundler, or bundle as an ES module.`,
    );
  const require = createRequire(import.meta.url);
  try {
    require.resolve(name);
  } catch (cause) {
    throw new DriverMissingError(`This shard needs the package ${name}. Install it with: npm install ${name}`, {
      cause,
    });
  }
  return require(name);
}
