import type { Status } from '../shards/admin/status.js';
import { keyAsText } from '../shards/choosers/keys.js';
import { table } from './output.js';

export function statusText({ shards, move }: Status): string {
  const total = (rows: Readonly<Record<string, number>>) => Object.values(rows).reduce((sum, count) => sum + count, 0);
  const names = [...new Set(shards.flatMap(({ migrations }) => migrations.map(({ name }) => name)))];
  const tables = [...new Set(shards.flatMap(({ rows }) => Object.keys(rows)))];
  const ids = shards.map(({ shard }) => shard);
  return [
    table(
      ['shard', 'engine', 'state', 'buckets', 'version', 'rows', 'largest tenants (rows)'],
      shards.map((own) => [
        own.shard + (own.isHome ? ' (home)' : ''),
        own.engine,
        own.state,
        own.buckets,
        own.version,
        total(own.rows),
        own.largestTenants.map(({ key, rows }) => `${keyAsText(key)} (${rows})`).join(', '),
      ]),
    ),
    tables.length > 0 &&
      table(
        ['table', ...ids],
        tables.map((name) => [name, ...shards.map(({ rows }) => rows[name])]),
      ),
    names.length > 0 &&
      table(
        ['migration', ...ids],
        names.map((name) => [
          name,
          ...shards.map(({ migrations }) => migrations.find((own) => own.name === name)?.state),
        ]),
      ),
    move &&
      `A ${move.name} is under way or has stopped (${move.phase}${move.from ? `, ${move.from} -> ${move.to}` : ''}). If it has stopped, run it again, or run cancel-move.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}
