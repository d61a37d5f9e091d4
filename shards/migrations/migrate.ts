import { throwIfAborted } from '../../lib/engines/failures.js';
import { type ErrorClass, InvalidValueError, MappingError, ShardwiseError } from '../../lib/errors.js';
import { checkConvertible, type Site, StepTaker } from '../../lib/schema/apply-step.js';
import { dropsData } from '../../lib/schema/data-loss.js';
import { columnIn } from '../../lib/schema/difference.js';
import type { FoundTable } from '../../lib/schema/introspection.js';
import { columnFrom, fillValue, type Migration, type MigrationStep, tablesMadeBy } from '../../lib/schema/steps.js';
import { checkOptions } from '../../lib/support.js';
import { Claim } from '../admin/claim.js';
import { describeShard } from '../admin/describe.js';
import { checkRunOptions } from '../admin/run-options.js';
import { preparedText } from '../prepared.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import { clearCopies } from '../topology/joining.js';
import { MIGRATIONS } from '../topology/own-tables.js';
import { createSchema, survey, tablesOn } from '../topology/schema.js';
import { createMissing, withSchemaLock } from '../topology/schema-lock.js';
import { readHistory, recordProgress, standingOf } from './history.js';

/** The step that a shard is about to take. */
export interface MigrationProgress {
  readonly shard: string;
  readonly migration: string;
  /** It counts from 1. */
  readonly step: number;
  readonly steps: number;
}

/** Options of `cluster.migrate`. */
export interface MigrateOptions {
  /** Without it, a pending step that drops a table or a column, narrows a type, or deletes rows is refused. */
  readonly allowDataLoss?: boolean;
  /** Checks, says what would be applied, and changes nothing. */
  readonly dryRun?: boolean;
  readonly onProgress?: (progress: MigrationProgress) => unknown;
  /** It stops before the next step. */
  readonly signal?: AbortSignal;
}

/** What `cluster.migrate` resolves to. */
export interface MigrationReport {
  readonly dryRun: boolean;
  /** Empty when every shard was up to date. */
  readonly applied: readonly { readonly shard: string; readonly migration: string }[];
}

const FREES_NAMES: readonly MigrationStep['op'][] = ['sql', 'renameTable', 'renameColumn', 'dropTable', 'dropColumn'];

interface Plan {
  readonly home: Shard;
  /** Shards that are to join a cluster that is already there. */
  readonly added: readonly Shard[];
  readonly work: Map<Shard, { readonly pending: readonly Migration[]; readonly hasData: boolean }>;
}

/** One call of `migrate`. */
export class Migrator {
  readonly #runtime: Runtime;
  readonly #migrations: readonly Migration[];
  readonly #options: MigrateOptions;
  readonly #homeSteps = new Set<MigrationStep>();
  /** The migrations make every table, so a new shard can be given them all and gets their raw SQL too. */
  readonly #startFromNothing: boolean;

  constructor(runtime: Runtime, migrations: readonly Migration[], options: MigrateOptions) {
    checkOptions(options, ['allowDataLoss', 'dryRun', 'onProgress', 'signal'], 'migrate()', InvalidValueError);
    checkRunOptions(options, 'migrate()');
    if (![undefined, true, false].includes(options.allowDataLoss))
      throw new InvalidValueError('The option allowDataLoss of migrate() takes true or false.');
    this.#runtime = runtime;
    this.#migrations = migrations;
    this.#options = options;
    const { tables } = runtime.catalog;
    const isMappedHome = (step: MigrationStep) =>
      step.op !== 'sql' &&
      tables.some(
        ({ name, placement }) => placement.kind === 'home' && name.toLowerCase() === step.table.toLowerCase(),
      );
    const made = tablesMadeBy(
      migrations,
      (step, isHome) => void ((isHome || (step.home === undefined && isMappedHome(step))) && this.#homeSteps.add(step)),
    );
    this.#startFromNothing = tablesOn(runtime.catalog, false).every(({ name }) => made.has(name.toLowerCase()));
  }

  #refuseLoss(shard: Shard, { name }: Migration, index: number): void {
    if (this.#options.allowDataLoss) return;
    throw new InvalidValueError(
      `Step ${index + 1} of the migration '${name}' may drop data on shard '${shard.id}'. If that is meant, pass allowDataLoss: true, or --allow-data-loss.`,
      { shard: shard.id },
    );
  }

  /** Gives what is left to do on a shard, having refused all that can be known to be wrong. */
  async #pendingOn(shard: Shard, home: Shard, hasData: boolean): Promise<Migration[]> {
    const [history, tables] = [await readHistory(shard), await describeShard(shard)];
    const { schema } = shard.dialect;
    const changed = this.#migrations.find((migration) => standingOf(history, migration) === 'changed');
    if (changed)
      throw new MappingError(
        `The migration '${changed.name}' has been changed since shard '${shard.id}' took its steps. Restore it, and put the change in a new one.`,
        { shard: shard.id },
      );
    const pending = this.#migrations.filter((migration) => standingOf(history, migration) !== 'applied');
    // Each name stands for the column that has it now, until a step may have given it to another.
    let hasSameNames = true;
    for (const migration of pending) {
      for (const [index, step] of migration.steps.entries()) {
        if (index < (history.get(migration.name)?.done ?? 0) || (shard !== home && this.#homeSteps.has(step))) continue;
        if (step.op === 'addColumn' || step.op === 'alterColumn') fillValue(step);
        if (dropsData(step, schema, tables) && hasData) this.#refuseLoss(shard, migration, index);
        hasSameNames &&= !FREES_NAMES.includes(step.op);
        if (step.op !== 'alterColumn' || !hasSameNames) continue;
        // Once an engine that keeps both types alike had taken the step, it could no longer be corrected.
        const found = columnIn(tables.get(step.table.toLowerCase()), step.column.name);
        if (found) checkConvertible(schema, found, columnFrom(step.table, step.column));
      }
    }
    return pending;
  }

  /** The history is read under the shard's own lock, so no step is taken twice even if two runs meet. */
  async #takeStep(shard: Shard, home: Shard, migration: Migration, index: number, hasData: boolean): Promise<void> {
    const step: MigrationStep | undefined = migration.steps[index];
    const isTaken = step !== undefined && (shard === home || !this.#homeSteps.has(step));
    await withSchemaLock(
      shard,
      async (run, tables) => {
        await createMissing(shard, run, [MIGRATIONS], tables);
        const history = await readHistory(shard, run);
        if (standingOf(history, migration) === 'applied' || (history.get(migration.name)?.done ?? 0) > index) return;
        const { schema } = shard.dialect;
        const site: Site = {
          schema,
          send: (sql, kind) => run(preparedText(sql, kind)),
          run: (statement) => run(shard.prepare(statement, 'internal')),
        };
        for (const sql of schema.checkForeignKeys(true)) await site.send(sql, 'internal');
        if (isTaken) {
          const taker = new StepTaker(site);
          const found = step.op === 'sql' ? new Map() : await taker.look();
          if (hasData && (dropsData(step, schema, found) || (await taker.rounds(step))))
            this.#refuseLoss(shard, migration, index);
          await taker.take(step).catch((error) => Promise.reject(shard.portable(error)));
        }
        await recordProgress(shard, run, history, migration, Math.min(index + 1, migration.steps.length));
      },
      isTaken && step.op !== 'sql',
    );
  }

  async #apply(shard: Shard, home: Shard, migration: Migration, hasData: boolean): Promise<void> {
    const { name, steps } = migration;
    const done = (await readHistory(shard)).get(name)?.done ?? 0;
    // A migration with no step left is still to be recorded as whole.
    for (let index = done; index < Math.max(steps.length, done + 1); index++) {
      await this.#options.onProgress?.({
        shard: shard.id,
        migration: name,
        step: Math.min(index + 1, steps.length),
        steps: steps.length,
      });
      throwIfAborted(this.#options.signal);
      this.#runtime.topology.checkOpen();
      await this.#takeStep(shard, home, migration, index, hasData).catch((error) => {
        if (!(error instanceof ShardwiseError)) throw error;
        const where = `Step ${index + 1} of the migration '${name}' failed on shard '${shard.id}', and a rerun goes on from there.`;
        throw new (error.constructor as ErrorClass)(`${where} ${error.message}`, {
          shard: shard.id,
          cause: error.cause ?? error,
        });
      });
    }
  }

  /** A shard with none of the entities' tables, or with only those that a run before this one gave it. */
  async #isUnused(shard: Shard, isMember: boolean): Promise<boolean> {
    const tables = await describeShard(shard);
    if (!isMember && tables.has(MIGRATIONS.name))
      return (await readHistory(shard)).size > 0 || !this.#hasEntityTables(tables);
    return (
      !this.#hasEntityTables(tables) && [...tables.keys()].every((name) => !isMember || name.startsWith('shardwise_'))
    );
  }

  #hasEntityTables(tables: ReadonlyMap<string, FoundTable>): boolean {
    return this.#runtime.catalog.tables.some(({ name }) => tables.has(name.toLowerCase()));
  }

  async #plan(): Promise<Plan> {
    const { topology } = this.#runtime;
    const { layout } = await survey(topology);
    const home = layout?.home ?? topology.defaultHome;
    // A migration must reach every shard that is in use.
    void layout?.copies;
    const shards = [...new Set([home, ...topology.shards.values()])];
    const added = shards.filter(
      ({ id }) => layout && !layout.recordOf(id)?.joined && (layout.recordOf(id)?.late ?? !layout.recordOf(id)),
    );
    const work: Plan['work'] = new Map();
    for (const shard of shards) {
      const isUnused = await this.#isUnused(shard, !added.includes(shard));
      if (!added.includes(shard) || (isUnused && this.#startFromNothing))
        work.set(shard, { pending: await this.#pendingOn(shard, home, !isUnused), hasData: !isUnused });
    }
    return { home, added, work };
  }

  async run(): Promise<MigrationReport> {
    const runtime = this.#runtime;
    const { dryRun = false, signal } = this.#options;
    const inOrder = ({ work }: Plan) =>
      this.#migrations.flatMap((migration) =>
        [...work].flatMap(([shard, { pending }]) => (pending.includes(migration) ? [{ shard, migration }] : [])),
      );
    const report = (plan: Plan) => ({
      dryRun,
      applied: inOrder(plan).map(({ shard, migration }) => ({ shard: shard.id, migration: migration.name })),
    });
    const first = await this.#plan();
    if (dryRun) return report(first);
    // Databases are adopted only afterwards, since the steps may be what makes their tables the entities' own.
    if (!(await runtime.topology.readRecord(first.home))) await Claim.prepare(first.home);
    return Claim.hold(first.home, signal, async () => {
      const plan = await this.#plan();
      const { home, added, work } = plan;
      // Each migration reaches every shard before the next begins, so that shards are never more than one apart.
      for (const { shard, migration } of inOrder(plan))
        await this.#apply(shard, home, migration, work.get(shard)?.hasData === true);
      for (const shard of added.filter((own) => work.has(own))) await clearCopies(runtime, home, shard);
      await createSchema(runtime, (shard) => !work.has(shard));
      return report(plan);
    });
  }
}
