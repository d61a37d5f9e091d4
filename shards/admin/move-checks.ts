import { ForeignKeyViolationError, TopologyError, UniqueViolationError } from '../../lib/errors.js';
import { parentRow, shardKeyOf } from '../../lib/query/tenancy.js';
import {
  allOf,
  columnOf,
  existsIn,
  inList,
  isNull,
  negate,
  numbered,
  selectNode,
  tableFrom,
} from '../../lib/sql/nodes.js';
import { isSharded, type Table, type TableColumn } from '../../lib/sql/table.js';
import { groupBy, unique } from '../../lib/support.js';
import { normalizeKey } from '../choosers/keys.js';
import { keysAmong } from '../moves/row-filters.js';
import { keyTables } from '../rows/census.js';
import { countRows, type RowFilter, rowsOf, scanTable } from '../rows/scan.js';
import type { Shard } from '../shard.js';
import { type Load, textsOf } from './move-plan.js';
import { checkSchemas } from './move-schemas.js';

/** Rows that the target had before would be hidden by the move, and deleted if it is undone. */
export async function checkVacant(tables: readonly Table[], to: Shard, filter: RowFilter): Promise<void> {
  for (const table of keyTables(tables)) {
    if ((await countRows(to, table, filter)) === 0) continue;
    throw new TopologyError(
      `Shard '${to.id}' already has rows in ${table.name} of a key that it does not own. They were left as they are. Run verify(), and delete them or put them on their own shard.`,
      { shard: to.id },
    );
  }
}

/** A link between a moving row and one that stays could not survive. Rows that have lost their parent can have one. */
export async function checkLinks(tables: readonly Table[], from: Shard, filter: RowFilter): Promise<void> {
  for (const table of tables.filter(isSharded)) {
    const { placement } = table;
    for (const key of table.foreignKeys) {
      if (key.crossShard || !isSharded(key.target) || (placement.kind === 'parent' && placement.foreignKey === key))
        continue;
      const crosses =
        (movesItself: boolean): RowFilter =>
        (child) => {
          const { parent, on } = parentRow(child, key);
          const [own, other] = [filter(child), filter(parent)];
          return (
            own &&
            other &&
            allOf([movesItself ? own : negate(own), existsIn(parent, allOf([on, movesItself ? negate(other) : other]))])
          );
        };
      if ((await countRows(from, table, crosses(true))) + (await countRows(from, table, crosses(false))) === 0)
        continue;
      throw new ForeignKeyViolationError(
        `On shard '${from.id}', ${key.columns[0].subject} links a row that is to move with one that is not. They were left as they are. Clear that link, or give both rows one key.`,
        { shard: from.id },
      );
    }
  }
}

/** The rules that hold only within a shard. */
function rulesOf(table: Table): (readonly TableColumn[])[] {
  const { placement } = table;
  const rules = [table.primaryKey, ...table.indexes.filter((index) => index.unique).map(({ columns }) => columns)];
  const placing =
    placement.kind === 'key' ? [placement.column] : placement.kind === 'parent' ? placement.foreignKey.columns : [];
  return rules.filter((rule) => !placing.every((column) => rule.includes(column)));
}

/** `rivals` gives, for each shard with rows that the target has or will get, whether a key's rows are among them. */
async function checkCollisions(
  table: Table,
  { from, to, keys }: Load,
  rivals: ReadonlyMap<Shard, (key: unknown) => boolean>,
  tick: () => Promise<void>,
): Promise<void> {
  const isMoving = keysAmong(textsOf(keys));
  for (const rule of rulesOf(table)) {
    const isComplete: RowFilter = (own) =>
      allOf([
        isMoving(own),
        ...rule.filter((column) => column.nullable).map((column) => negate(isNull(columnOf(own, column)))),
      ]);
    for await (const batch of scanTable(from, table, rule, isComplete)) {
      for (const [shard, arrives] of rivals) {
        const other = tableFrom(table);
        const where = inList(
          rule.map((column) => columnOf(other, column)),
          batch,
        );
        if (
          !(await rowsOf(shard, selectNode({ columns: numbered([shardKeyOf(other)]), from: other, where }))).some(
            ([key]) => arrives(key),
          )
        )
          continue;
        throw new UniqueViolationError(
          `A row from shard '${from.id}' would collide on '${to.id}' with another key's, in ${rule.map(({ subject }) => subject).join(' and ')}. Nothing was changed. Give one of them another value, or choose another shard.`,
          { shard: to.id },
        );
      }
      await tick();
    }
  }
}

/** Everything that can be known to stop a move, before it changes anything. */
export async function checkPlan(
  tables: readonly Table[],
  rounds: readonly Load[],
  hasTables: (shard: Shard) => boolean,
  tick: (load: Load) => Promise<void>,
): Promise<void> {
  for (const [to, arriving] of groupBy(rounds, (load) => load.to)) {
    const sources = unique(arriving.map(({ from }) => from));
    for (const from of sources) {
      const texts = arriving.flatMap((load) => (load.from === from ? textsOf(load.keys) : []));
      await checkSchemas(tables, from, hasTables(to) ? to : from, texts);
    }
    const arrives = (key: unknown) => key !== null && arriving.some(({ keys }) => keys.has(normalizeKey(key)));
    for (const load of arriving.filter(({ keys }) => keys.size > 0)) {
      await tick(load);
      const filter = keysAmong(textsOf(load.keys));
      if (hasTables(to)) await checkVacant(tables, to, filter);
      await checkLinks(tables, load.from, filter);
      const rivals = new Map(sources.filter((other) => other !== load.from).map((other) => [other, arrives]));
      if (hasTables(to)) rivals.set(to, () => true);
      for (const table of tables.filter(isSharded)) await checkCollisions(table, load, rivals, () => tick(load));
    }
  }
}
