import { MappingError } from '../../lib/errors.js';
import type { Catalog } from '../../lib/mapping/catalog.js';
import { constraintsOf } from '../../lib/schema/ddl.js';
import type { Difference } from '../../lib/schema/difference.js';
import type { FoundTable } from '../../lib/schema/introspection.js';
import { describeForeignKey, type Migration, type MigrationStep, tablesMadeBy } from '../../lib/schema/steps.js';
import { unique } from '../../lib/support.js';
import { canonicalText } from '../../lib/values/canonical.js';
import { describeShard } from '../admin/describe.js';
import { isEmpty } from '../rows/scan.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import { survey, tablesOn } from '../topology/schema.js';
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

/** SQL that calls a function or reads the clock. */
const MAY_VARY = /\(|now|current_/i;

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

const onlyAtHome = (isHome: boolean) => (isHome ? { home: true } : {});

/** What would leave the copies of a replicated table different. */
async function notesOnCopies(catalog: Catalog, home: Shard, steps: readonly MigrationStep[]): Promise<string[]> {
  const atHome = await describeShard(home);
  const notes: string[] = [];
  for (const table of catalog.tables.filter(({ placement }) => placement.kind === 'replicated')) {
    const own = steps.filter((step) => step.op !== 'sql' && step.table === table.name);
    if (
      own.some(({ op }) => op === 'createTable') &&
      atHome.has(table.name.toLowerCase()) &&
      !(await isEmpty(home, table))
    )
      notes.push(
        `${table.name} has rows on the home shard, and its new copies start empty. Fill them with a step of SQL.`,
      );
    for (const step of own)
      if (step.op === 'addColumn' && step.fill === undefined && MAY_VARY.test(canonicalText(step.column.serverDefault)))
        notes.push(
          `Each shard computes the default of ${table.name}.${step.column.name} by itself. Give the step a fill, so that the copies agree.`,
        );
  }
  return notes;
}

/** MySQL changes no type or collation under a foreign key, so such a key is dropped first and added again. */
function keysAround(
  catalog: Catalog,
  isHome: boolean,
  drift: readonly Difference[],
  found: ReadonlyMap<string, FoundTable>,
): MigrationStep[] {
  const retyped = new Set(drift.map(({ retypes }) => retypes));
  return tablesOn(catalog, isHome)
    .filter(({ name }) => found.has(name.toLowerCase()))
    .flatMap((table) =>
      constraintsOf(table)
        .filter(({ columns, targetColumns }) => [...columns, ...targetColumns].some((column) => retyped.has(column)))
        .map(describeForeignKey)
        .flatMap((key): MigrationStep[] => {
          const place = onlyAtHome(table.placement.kind === 'home');
          return [
            { op: 'dropForeignKey', table: table.name, columns: key.columns, ...place },
            { op: 'addForeignKey', table: table.name, ...key, ...place },
          ];
        }),
    );
}

function stepsToDrop({ name: table, foreignKeys }: FoundTable, isHome: boolean): MigrationStep[] {
  return [
    ...foreignKeys.map(
      ({ columns }): MigrationStep => ({ op: 'dropForeignKey', table, columns, ...onlyAtHome(isHome) }),
    ),
    { op: 'dropTable', table, ...onlyAtHome(isHome) },
  ];
}

/** The steps that would make every shard as the entities say. Only a table that one of `migrations` made is ever dropped. */
export async function generateMigration(
  { topology, catalog }: Runtime,
  migrations: readonly Migration[],
): Promise<MigrationDraft> {
  const { layout, blank } = await survey(topology);
  const home = layout?.home ?? topology.defaultHome;
  const unmapped = [...tablesMadeBy(migrations)].filter(
    ([name]) => !catalog.tables.some((table) => table.name.toLowerCase() === name),
  );
  const steps = new Map<string, MigrationStep>();
  const notes: string[] = [];
  for (const shard of new Set([
    home,
    ...[...topology.shards.values()].filter((own) => !layout || !blank.includes(own)),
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
      return table ? stepsToDrop(table, isHome) : [];
    });
    const around = keysAround(catalog, shard === home, drift, found);
    for (const step of [...drift.flatMap((difference) => difference.steps), ...around, ...drops])
      steps.set(canonicalText(step), step);
    notes.push(
      ...drift
        .filter((difference) => difference.steps.length === 0)
        .map(({ message }) => `${message} Write a step of SQL for that.`),
    );
  }
  const ordered = [...steps.values()].sort((a, b) => ORDER.indexOf(a.op) - ORDER.indexOf(b.op));
  // A cluster that is yet to be made gives empty copies the home shard's rows.
  if (layout) notes.push(...(await notesOnCopies(catalog, home, ordered)));
  return { steps: ordered, notes: unique([...notes, ...notesOn(ordered)]) };
}
