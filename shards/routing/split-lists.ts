import { listOf, rowsOfList } from '../../lib/sql/nodes.js';
import type { Expr, InListNode, Source, TableFrom } from '../../lib/sql/tree.js';
import { type Node, visit } from '../../lib/sql/walk.js';
import { groupBy } from '../../lib/support.js';
import { isExact, type Row, type SqlType } from '../../lib/values/types.js';
import type { Shard } from '../shard.js';
import type { Router } from './router.js';
import { asKey } from './routes.js';

/** Gives a statement in which each IN list on a shard key holds only one shard's keys. No row there has another. */
export async function splitLists(
  root: Node,
  tables: readonly TableFrom[],
  router: Router,
): Promise<(shard: Shard) => (node: Expr) => Expr | undefined> {
  const keyTypes = new Map<Source, { name: string; type: SqlType }>();
  for (const { source, table } of tables)
    if (table.placement.kind === 'key' && router.trustsKeys) keyTypes.set(source, table.placement.column);
  const lists: InListNode[] = [];
  visit(root, { expr: (node) => void (node.kind === 'inList' && node.list.kind === 'value' && lists.push(node)) });

  const shares = new Map<Expr, { rows: Map<Shard | undefined, Row[]>; all: readonly Row[] }>();
  for (const node of lists) {
    const at = node.args.findIndex((arg) => arg.kind === 'column' && keyTypes.get(arg.source)?.name === arg.name);
    const all = rowsOfList(node.list);
    if (at < 0 || all.length < 2) continue;
    const [given, key] = [node.types[at], node.args[at].type];
    const keys = all.map((row) => (row.includes(null) ? undefined : asKey(row[at], given, key)));
    // With NULL on either side, a row of another shard can still make the result NULL.
    const mayMeetNull = node.args.length > 1 && node.args.some((arg) => arg.kind !== 'column' || arg.nullable);
    if (keys.includes(undefined) || mayMeetNull || (given.name !== key.name && !(isExact(given) && isExact(key))))
      continue;
    const owners = await router.shardsOfKeys(keys);
    shares.set(node, {
      all,
      rows: new Map(
        Array.from(
          groupBy(all.keys(), (i) => owners[i]),
          ([shard, indexes]) => [shard, indexes.map((i) => all[i])],
        ),
      ),
    });
  }
  return (shard) => (node) => {
    const share = shares.get(node);
    // An empty list would turn NULL IN (...) from NULL into false.
    return share && node.kind === 'inList'
      ? { ...node, list: listOf(share.rows.get(shard) ?? share.all.slice(0, 1)) }
      : undefined;
  };
}
