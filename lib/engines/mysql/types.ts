import { isWhole, type SqlType } from '../../values/types.js';
import { encodeValue } from '../encode.js';
import { formatMoment } from '../moments.js';

export function encodeForMysql(value: unknown, type: SqlType): unknown {
  switch (type.name) {
    case 'boolean':
      return value ? 1 : 0;
    case 'bigint':
      return String(value);
    case 'timestamp':
      return formatMoment(value as Date)
        .replace('T', ' ')
        .slice(0, -1);
    default:
      return encodeValue(value, type);
  }
}

export function castType(type: SqlType): string | undefined {
  if (isWhole(type) || type.name === 'boolean') return 'SIGNED';
  if (type.name === 'decimal') return `DECIMAL(${type.precision}, ${type.scale})`;
  return ({ real: 'DOUBLE', timestamp: 'DATETIME(3)', date: 'DATE', bytes: 'BINARY' } as Record<string, string>)[
    type.name
  ];
}
