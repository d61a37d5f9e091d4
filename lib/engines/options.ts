import { createRequire } from 'node:module';
import { DriverMissingError, MappingError } from '../errors.js';
import { checkOptions } from '../support.js';
import type { Engine, EngineOptions, ServerOptions } from './engine.js';

export function checkEngineOptions(options: EngineOptions, own: readonly string[], subject: string): void {
  checkOptions(options, ['returning', 'lockTimeoutMs', ...own], subject, MappingError);
  checkChoice(options.returning, [true, false], `returning of ${subject}`);
  checkCount(options.lockTimeoutMs, `lockTimeoutMs of ${subject}`);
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

export function checkServerAddress(address: unknown, subject: string): void {
  if ((typeof address === 'string' && address !== '') || (typeof address === 'object' && address !== null)) return;
  throw new MappingError(
    `${subject} takes a URL or the driver's configuration, but got ${address === '' ? 'an empty string' : typeof address}. If it comes from an environment variable, set that variable.`,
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

const require = createRequire(import.meta.url);

/** Drivers are optional peers, so each is loaded only when a cluster has a shard that needs it. */
export function loadDriver<T>(name: string): T {
  try {
    require.resolve(name);
  } catch (cause) {
    throw new DriverMissingError(`This shard needs the package ${name}. Install it with: npm install ${name}`, {
      cause,
    });
  }
  return require(name);
}
