import { toBuffer } from '../values/copy.js';
import type { SqlType } from '../values/types.js';
import { formatMoment } from './moments.js';

/** A value that is not NULL, as a parameter. An engine's own encoder handles only the types that it takes otherwise. */
export function encodeValue(value: unknown, type: SqlType): unknown {
  switch (type.name) {
    case 'timestamp':
      return formatMoment(value as Date);
    case 'json':
      return JSON.stringify(value);
    case 'bytes':
      return toBuffer(value as Uint8Array);
    default:
      return value;
  }
}
