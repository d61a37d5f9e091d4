import { crypto } from '../crypto.js';
import { InvalidValueError } from '../errors.js';
import { accept } from '../values/accept.js';
import { toHex } from '../values/copy.js';
import type { Row, SqlType } from '../values/types.js';

const checksum = (signature: string, payload: string): string =>
  crypto().createHash('sha256').update(`${signature}.${payload}`).digest('base64url').slice(0, 12);

/** The sort keys of a page's last row, as text that is safe in a URL. It is checked, but it is no secret. */
export function encodeCursor(signature: string, keys: Row): string {
  const cells = keys.map((key) =>
    typeof key === 'bigint' ? String(key) : key instanceof Uint8Array ? toHex(key) : key,
  );
  const payload = Buffer.from(JSON.stringify(cells)).toString('base64url');
  return `${payload}.${checksum(signature, payload)}`;
}

function decodeCell(cell: unknown, type: SqlType): unknown {
  if (cell === null) return null;
  let value = cell;
  if (type.name === 'bigint') value = BigInt(cell as string);
  else if (type.name === 'timestamp') value = new Date(cell as string);
  else if (type.name === 'bytes') value = Buffer.from(cell as string, 'hex');
  return accept(type, value, 'The cursor');
}

export function decodeCursor(cursor: string, signature: string, types: readonly SqlType[]): Row {
  try {
    const [payload, sum, ...rest] = cursor.split('.');
    const cells: unknown =
      sum === checksum(signature, payload) && rest.length === 0
        ? JSON.parse(Buffer.from(payload, 'base64url').toString())
        : undefined;
    if (Array.isArray(cells) && cells.length === types.length)
      return cells.map((cell, i) => decodeCell(cell, types[i]));
  } catch {
    // Whatever is wrong with it, the remedy is the same.
  }
  throw new InvalidValueError(
    "The option after of page() is no cursor of this statement. Pass the last page's next unchanged, with the same order.",
  );
}
