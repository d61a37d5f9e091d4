import { MappingError } from '../../lib/errors.js';
import { type Migration, type MigrationStep, tablesMadeBy } from '../../lib/schema/steps.js';
import { unique } from '../../lib/support.js';
import { canonicalText } from '../../lib/values/canonical.js';
import { describeShard } from '../admin/describe.js';
import { isEmpty } from '../rows/scan.js';
import type { Runtime } from '../runtime.js';
import { survey } from '../topology/schema.js';
import { driftOn } from './drift.js';
import { readHistory, standingOf } from './history.js';

/** What `cluster.generateMigration` resolves to. */
export interface MigrationDraft {
  /** Empty when the databases are as the entities say. */
  readonly steps: readonly MigrationStep[];
  /** What needs a person: differences that no portable step mends, and drops that may be meant as renames. */
  readonly notes: readonly string[];
}

const ORDER: readonly MigrationStep['op'][] = [
  'dropForeignKey',
  'createTable',
  'addColumn',
  'alterColumn',
  'addIndex',
  'dropIndex',
  'addForeignKey',
  'dropColumn',
  'dropTable',
];

function notesOn(steps: readonly MigrationStep[]): string[] {
  return steps.flatMap((step) => {
    if (
      step.op === 'addColumn' &&
      !step.column.nullable &&
      !step.column.serverDefault &&
      !step.column.computed &&
      step.fill === undefined
    )
      return [`${step.table}.${step.column.name} needs a fill if the table has rows.`];
    if (step.op === 'dropColumn' && steps.some((other) => other.op === 'addColumn' && other.table === step.table))
      return [
        `${step.table}.${step.column} is dropped and another column added. If it was renamed, use renameColumn instead, which keeps its values.`,
      ];
    return step.op === 'dropTable' && steps.some(({ op }) => op === 'createTable')
      ? [`${step.table} is dropped and another table created. If it was renamed, use renameTable instead.`]
      : [];
  });
}

/** The steps that would make every shard as the entities say. Only a table that one of `migrations` made is ever dropped. */
export async function generateMigration(
  { topology, catalog }: Runtime,
  migrations: readonly Migration[],
): Promise<MigrationDraft> {
  const { known, blank } = await survey(topology);
  const home = (known && topology.shards.get(known.home)) ?? topology.defaultHome;
  const unmapped = [...tablesMadeBy(migrations)].filter(
    ([name]) => !catalog.tables.some((table) => table.name.toLowerCase() === name),
  );
  const steps = new Map<string, MigrationStep>();
  const notes: string[] = [];
  for (const shard of new Set([
    home,
    ...[...topology.shards.values()].filter((own) => !known || !blank.includes(own)),
  ])) {
    const [history, found] = [await readHistory(shard), await describeShard(shard)];
    const pending = migrations.find((migration) => standingOf(history, migration) !== 'applied');
    if (pending)
      throw new MappingError(
        `The migration '${pending.name}' is not applied on shard '${shard.id}', so its steps would be generated again. Migrate first.`,
        { shard: shard.id },
      );
    const drift = driftOn(catalog, shard, shard === home, found);
    const drops = unmapped.flatMap(([name, isHome]): MigrationStep[] => {
      const table = found.get(name);
      const place = isHome ? { home: true } : {};
      return table
        ? [
            ...table.foreignKeys.map(({ columns }) => ({
              op: 'dropForeignKey' as const,
              table: table.name,
              columns,
              ...place,
            })),
            { op: 'dropTable', table: table.name, ...place },
          ]
        : [];
    });
    for (const step of [...drift.flatMap((difference) => difference.steps), ...drops])
      steps.set(canonicalText(step), step);
    notes.push(
      ...drift
        .filter((difference) => difference.steps.length === 0)
        .map(({ message }) => `${message} Write a step of SQL for that.`),
    );
  }
  const atHome = await describeShard(home);
  for (const table of known ? catalog.tables.filter(({ placement }) => placement.kind === 'replicated') : []) {
    const isCreated = [...steps.values()].some((step) => step.op === 'createTable' && step.table === table.name);
    if (isCreated && atHome.has(table.name.toLowerCase()) && !(await isEmpty(home, table)))
      notes.push(
        `${table.name} has rows on the home shard, and its new copies start empty. Fill them with a step of SQL.`,
      );
  }
  const ordered = [...steps.values()].sort((a, b) => ORDER.indexOf(a.op) - ORDER.indexOf(b.op));
  return { steps: ordered, notes: unique([...notes, ...notesOn(ordered)]) };
}
