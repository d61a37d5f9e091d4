import { InvalidValueError } from '../../lib/errors.js';
import { accept, describeValue, isUuid } from '../../lib/values/accept.js';
import { toHex } from '../../lib/values/copy.js';
import { canonicalExact } from '../../lib/values/decimal.js';
import type { SqlType } from '../../lib/values/types.js';

// Where rows are stored follows from these functions, so no release may change what they give.

export const BUCKET_COUNT = 4096;

const DECIMAL = /^-?\d+\.\d+$/;

/** The one text of a shard-key value: 7, 7n, '7' and '7.00' are the same key. */
export function normalizeKey(key: unknown): string {
  if (typeof key === 'string')
    return DECIMAL.test(key) ? canonicalExact(key) : key.length === 36 && isUuid(key) ? key.toLowerCase() : key;
  if (typeof key === 'bigint' || typeof key === 'boolean' || Number.isFinite(key)) return String(key);
  if (key instanceof Date && !Number.isNaN(key.getTime())) return key.toISOString();
  if (key instanceof Uint8Array) return toHex(key);
  throw new InvalidValueError(
    `A shard key is a string, number, bigint, boolean, Date or Uint8Array, but got ${describeValue(key)}.`,
  );
}

/** FNV-1a over the UTF-8 bytes, then the finishing mix of MurmurHash3, without which neighbouring keys would cluster. */
export function bucketOf(normalized: string): number {
  let hash = 0x811c9dc5;
  const isAscii = Buffer.byteLength(normalized) === normalized.length;
  const bytes = isAscii ? normalized : Buffer.from(normalized).toString('latin1');
  for (let i = 0; i < bytes.length; i++) hash = Math.imul(hash ^ bytes.charCodeAt(i), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return ((hash ^ (hash >>> 16)) >>> 0) % BUCKET_COUNT;
}

/** Like `normalizeKey`, but text keeps its spelling, so that it still finds its rows. */
export const keyAsText = (key: unknown): string => (typeof key === 'string' ? key : normalizeKey(key));

function parseKey(text: string, { name }: SqlType): unknown {
  if (name === 'integer' || name === 'real') return Number(text);
  if (name === 'bigint') return BigInt(text);
  if (name === 'boolean') return text === 'true';
  if (name === 'timestamp') return new Date(text);
  return name === 'bytes' ? Buffer.from(text, 'hex') : text;
}

/** The value of a column that is this key. Undefined where the column can hold none. */
export function keyFromText(text: string, type: SqlType): unknown {
  const normalized = normalizeKey(text);
  try {
    const key = accept(type, parseKey(type.name === 'text' ? text : normalized, type), 'A shard key');
    return normalizeKey(key) === normalized ? key : undefined;
  } catch {
    return undefined;
  }
}
