import type mssql from 'mssql';
import type { Cursor } from '../engine.js';
import { RowBuffer } from '../row-buffer.js';
import { type ColumnInfo, mendRows } from './results.js';

/** `watch` is told of the request's end, and may end it early when the connection is lost. */
export function openCursor(
  driver: typeof mssql,
  request: mssql.Request,
  sql: string,
  watch: (running: Promise<unknown>) => Promise<unknown>,
): Cursor {
  const rows = new RowBuffer(request);
  let columns: readonly ColumnInfo[] = [];
  request.stream = true;
  request.on('row', rows.push).on('error', rows.fail);
  request.on('recordset', (given: readonly ColumnInfo[]) => {
    columns = given;
  });
  watch(request.query(sql)).catch(rows.fail).then(rows.end);
  return {
    read: async () => mendRows(driver, await rows.read(), columns),
    close() {
      if (!rows.isOver) request.cancel();
      return rows.drop();
    },
  };
}
