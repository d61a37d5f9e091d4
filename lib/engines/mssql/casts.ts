import { isWhole, type SqlType } from '../../values/types.js';
import { asBinaryText, BINARY_COLLATION, convertTo, typeName } from './types.js';

/** OPENJSON's numbers for the kinds of value. */
export const JSON_KINDS = { string: 1, number: 2, boolean: 3 };

/** OPENJSON takes no bare scalar, so a document is read as the one member of an array. */
export const inArray = (json: string): string => `N'[' + CAST(${json} AS nvarchar(max)) + N']'`;

/** What `numeralPattern` says, without regular expressions. CAST alone would also take blanks, a plus sign or no digits. */
function isNumeral(text: string, target: SqlType): string {
  const subject = `CAST(${text} AS nvarchar(max)) COLLATE ${BINARY_COLLATION}`;
  const tooLong = `%${'[0-9]'.repeat(isWhole(target) ? 19 : 31)}%`;
  const barred = isWhole(target) ? ['_%[^0-9]%', tooLong] : ['_%[^0-9.]%', '%.%.%', '-.%', tooLong];
  return [
    `${subject} LIKE N'[-0-9]%'`,
    `${subject} LIKE N'%[0-9]'`,
    ...barred.map((pattern) => `${subject} NOT LIKE N'${pattern}'`),
  ].join(' AND ');
}

function toText(sql: string, source: SqlType): string {
  switch (source.name) {
    case 'timestamp':
      return `(REPLACE(CONVERT(varchar(23), CAST(${sql} AS datetime2(3)), 121), ' ', 'T') + 'Z')`;
    case 'date':
      return `CONVERT(varchar(10), ${sql}, 23)`;
    case 'boolean':
      return `CASE ${sql} WHEN 1 THEN 'true' WHEN 0 THEN 'false' END`;
    case 'decimal':
      return `CAST(CAST(${sql} AS ${typeName(source)}) AS varchar(41))`;
    default:
      return `CAST(${sql} AS nvarchar(max))`;
  }
}

function fromJson(json: string, target: SqlType): string {
  const when = (kind: number, result: string) =>
    `(SELECT CASE WHEN [type] = ${kind} THEN ${result} END FROM OPENJSON(${inArray(json)}) AS [part])`;
  if (target.name === 'text') return asBinaryText(when(JSON_KINDS.string, '[value]'));
  if (target.name === 'boolean') return when(JSON_KINDS.boolean, 'CAST([value] AS bit)');
  return when(JSON_KINDS.number, convertTo(target, 'CAST([value] AS float)'));
}

/** CAST truncates to a whole number and rounds to a decimal, which is the meaning that we want. */
export function castSql(sql: string, source: SqlType, target: SqlType): string {
  if (source.name === 'json') return fromJson(sql, target);
  if (target.name === 'text') return convertTo(target, toText(sql, source));
  if (source.name === 'text') return `CASE WHEN ${isNumeral(sql, target)} THEN ${convertTo(target, sql)} END`;
  return convertTo(target, target.name === 'uuid' ? toText(sql, source) : sql);
}
