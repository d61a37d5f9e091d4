import type mssql from 'mssql';
import { DatabaseError, InvalidValueError } from '../../errors.js';
import type { Row } from '../../values/types.js';
import type { RawResult } from '../engine.js';
import { Fault } from '../failures.js';
import { COUNT_LABEL } from './compiler.js';

export interface ColumnInfo {
  readonly name: string;
  readonly type?: mssql.ISqlTypeFactory & { readonly declaration?: string };
  readonly scale?: number;
}

/** What the driver gives for a batch in `arrayRowMode`. */
export interface BatchResult {
  readonly recordsets: readonly Row[][];
  readonly columns?: readonly (readonly ColumnInfo[])[];
  readonly rowsAffected: readonly number[];
}

const DIGITS_OF_A_DOUBLE = 15;

/** Mends what the driver made of dates and bigints, in place. Only raw SQL gives decimals as they are, and those came through a double. */
export function mendRows(driver: typeof mssql, rows: Row[], columns: readonly ColumnInfo[]): Row[] {
  for (const [i, { name, type, scale = 0 }] of columns.entries()) {
    // The handlers belong to the whole process, and no request can do without them.
    if (type && driver.valueHandler.has(type))
      throw new Fault({
        type: DatabaseError,
        text: `a valueHandler of mssql changes every ${type.declaration} before it can be read, so remove that handler`,
      });
    if (type?.declaration === 'date') for (const row of rows) row[i] &&= (row[i] as Date).toISOString().slice(0, 10);
    if (type?.declaration === 'bigint') for (const row of rows) row[i] &&= BigInt(row[i] as string);
    if (type?.declaration !== 'decimal' && type?.declaration !== 'numeric') continue;
    for (const row of rows) {
      if (row[i] === null) continue;
      if (Math.abs(row[i] as number) >= 10 ** (DIGITS_OF_A_DOUBLE - scale))
        throw new Fault({
          type: InvalidValueError,
          text: `the driver would round the decimal ${name}, so select it as CAST(... AS varchar(41))`,
        });
      row[i] = (row[i] as number).toFixed(scale);
    }
  }
  return rows;
}

export function readBatch(driver: typeof mssql, { recordsets, columns = [], rowsAffected }: BatchResult): RawResult {
  // A trigger's own results come before our count, and the returned rows after it.
  const counted = columns.findLastIndex(([first]) => first?.name === COUNT_LABEL);
  const at = counted < 0 ? recordsets.length - 1 : counted + 1;
  const rows = recordsets[at] ? mendRows(driver, recordsets[at], columns[at]) : [];
  if (counted < 0)
    return {
      rows,
      rowCount: at < 0 ? (rowsAffected.at(-1) ?? 0) : rows.length,
      names: columns[at]?.map(({ name }) => name),
    };
  const [[count, insertId]] = recordsets[counted];
  return { rows, rowCount: Number(count), insertId };
}
