import { throwIfAborted } from '../../lib/engines/failures.js';
import { InvalidValueError, TopologyError } from '../../lib/errors.js';
import { isSharded } from '../../lib/sql/table.js';
import { checkOptions, groupBy } from '../../lib/support.js';
import { normalizeKey } from '../choosers/keys.js';
import { storedKey, writeEntries } from '../directory.js';
import { checkInStep } from '../migrations/history.js';
import { Router } from '../routing/router.js';
import { countRows } from '../rows/scan.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import { clearCopies } from '../topology/joining.js';
import type { Layout } from '../topology/layout.js';
import { changeMap, patiently, spreadMap } from '../topology/publishing.js';
import { createSchema } from '../topology/schema.js';
import { isJoining, isRetired, withChangedMembers, withMembers } from '../topology/shard-map.js';
import { Claim } from './claim.js';
import { checkPlan } from './move-checks.js';
import { hasJoined, type Load, type MovePlan, planKey, planShares, rowsIn } from './move-plan.js';
import type { Move, MoveOptions, MoveReport } from './move-types.js';
import { Mover } from './mover.js';
import { checkRunOptions } from './run-options.js';

const NOTHING: MovePlan = { rounds: [] };

function totalled(moves: readonly Move[]): Move[] {
  const pairs = Array.from(groupBy(moves, ({ from, to }) => `${from}\0${to}`).values(), (same) => {
    const total = (part: 'keys' | 'buckets' | 'rows') => same.reduce((sum, move) => sum + move[part], 0);
    return { ...same[0], keys: total('keys'), buckets: total('buckets'), rows: total('rows') };
  });
  return pairs.filter(({ keys, buckets }) => keys + buckets > 0);
}

/** A directory's buckets own no keys, so none of them moves. */
const moveOf = ({ map }: Layout, { from, to, buckets }: Load, { keys, rows }: Pick<Move, 'keys' | 'rows'>): Move => ({
  from: from.id,
  to: to.id,
  keys,
  buckets: map.chooser === 'hash' ? buckets.length : 0,
  rows,
});

/** One call of `moveKey`, `rebalance`, `drain` or `cancelMove`. */
export class Moves {
  readonly #runtime: Runtime;
  readonly #name: string;
  readonly #options: MoveOptions;

  constructor(runtime: Runtime, name: string, options: MoveOptions) {
    checkOptions(options, ['onProgress', 'signal', 'dryRun'], `${name}()`, InvalidValueError);
    checkRunOptions(options, `${name}()`);
    this.#runtime = runtime;
    this.#name = name;
    this.#options = options;
  }

  async #latest(): Promise<Layout> {
    const { topology } = this.#runtime;
    return topology.refresh((await topology.load()).home);
  }

  #configured(layout: Layout, id: string): Shard {
    const { topology } = this.#runtime;
    return topology.shards.get(id) ?? topology.member(layout, id, `${this.#name}()`);
  }

  #requireMovable({ map, isMovable }: Layout): void {
    if (isMovable && this.#runtime.topology.settings.chooser === map.chooser) return;
    throw new TopologyError(
      `${this.#name}() needs a cluster whose databases record where each key is, and with this chooser the program says so. Use hashChooser() or directoryChooser().`,
    );
  }

  /** Gives new shards their tables and lets them join. A dry run only supposes that they have. */
  async #admit(layout: Layout, shards: readonly Shard[]): Promise<Layout> {
    const added = shards.filter((shard) => !layout.recordOf(shard.id)?.joined && !layout.recordOf(shard.id)?.drained);
    const ids = added.map(({ id }) => id);
    if (added.length === 0) return layout;
    if (this.#options.dryRun)
      return this.#runtime.topology.checkMap(withChangedMembers(withMembers(layout.map, ids), ids, { joined: true }));
    await createSchema(this.#runtime, (shard) => !layout.recordOf(shard.id)?.joined);
    return this.#latest();
  }

  /** A drained shard has missed the replicated writes since, so it joins anew. */
  async #reopen(layout: Layout, shard: Shard): Promise<Layout> {
    const member = layout.recordOf(shard.id);
    if (member?.drained && member.joined) await checkInStep(layout.home, shard);
    if (!member?.drained || this.#options.dryRun) return layout;
    const hasLeft = isRetired(member, layout.map.home);
    if (hasLeft) await clearCopies(this.#runtime, layout.home, shard);
    await changeMap(layout.home, (stored) =>
      withChangedMembers(stored, [shard.id], { drained: false, ...(hasLeft && { joined: false, late: true }) }),
    );
    return this.#latest();
  }

  async moveKey(given: unknown, id: string): Promise<MoveReport> {
    const runtime = this.#runtime;
    normalizeKey(given);
    const key = runtime.asShardKey(given, 'The key of moveKey()');
    const ownerUnder = async (layout: Layout) => (await new Router(runtime, layout).shardsOfKeys([key]))[0];
    const first = await this.#latest();
    const to = this.#configured(first, id);
    if (!first.map.operation && (await ownerUnder(first)) === to)
      return { dryRun: this.#options.dryRun === true, moves: [], leftBehind: [] };
    this.#requireMovable(first);
    return this.#run(async (current) => {
      if ((await ownerUnder(current)) === to) return NOTHING;
      const layout = await this.#admit(await this.#reopen(current, to), [to]);
      if (!(await ownerUnder(layout)) && !this.#options.dryRun) await this.#place(layout, key, to);
      const from = await ownerUnder(layout);
      if (!from || from === to) return NOTHING;
      await runtime.topology.verify(from);
      return planKey(runtime, key, from, to);
    });
  }

  /** A key that the directory does not have yet has no rows to move. */
  #place({ home, map }: Layout, key: unknown, to: Shard): Promise<void> {
    const drained = map.members.filter((member) => member.drained).map(({ id }) => [id]);
    return patiently(home, (run) =>
      writeEntries((node) => run(home.prepare(node, 'internal')), [[storedKey(normalizeKey(key)), to.id]], drained),
    );
  }

  /** Without `id`, it evens out all shards. */
  async share(id?: string): Promise<MoveReport> {
    const runtime = this.#runtime;
    const first = await this.#latest();
    const drains = this.#name === 'drain' ? this.#configured(first, id as string) : undefined;
    const member = drains && first.recordOf(drains.id);
    if (!member || !isJoining(member)) this.#requireMovable(first);
    return this.#run(async (current) => {
      if (drains && (!member || isRetired(member, current.map.home))) return NOTHING;
      if (drains && member && isJoining(member)) return this.#abandonJoin(current, drains);
      const layout = await this.#admit(current, [...runtime.topology.shards.values()]);
      for (const shard of layout.current) if (current.current.includes(shard)) await runtime.topology.verify(shard);
      return planShares(runtime, new Router(runtime, layout), drains);
    });
  }

  async #abandonJoin(layout: Layout, shard: Shard): Promise<MovePlan> {
    if (this.#options.dryRun) return NOTHING;
    await spreadMap(
      layout.current,
      await changeMap(layout.home, (stored) => withChangedMembers(stored, [shard.id], { drained: true })),
    );
    return NOTHING;
  }

  cancel(): Promise<MoveReport> {
    return this.#run(async (layout) => {
      await spreadMap(layout.current, layout.map);
      return NOTHING;
    });
  }

  async #leftOn(shard: Shard): Promise<MoveReport['leftBehind']> {
    const left = [];
    for (const table of this.#runtime.catalog.tables.filter(isSharded)) {
      const rows = await countRows(shard, table);
      if (rows > 0) left.push({ shard: shard.id, table: table.name, rows });
    }
    return left;
  }

  async #check({ rounds }: MovePlan, tick: (ends: { from: string; to: string }) => Promise<void>): Promise<void> {
    const { topology, catalog } = this.#runtime;
    const isThere = (shard: Shard) => hasJoined(this.#runtime, shard);
    for (const { from, to } of rounds) for (const shard of [from, to].filter(isThere)) await topology.verify(shard);
    await checkPlan(catalog.tables, rounds, isThere, ({ from, to }) => tick({ from: from.id, to: to.id }));
  }

  async #dryRun(plan: (layout: Layout) => Promise<MovePlan>): Promise<MoveReport> {
    const layout = await this.#latest();
    if (layout.moving)
      throw new TopologyError(
        `A ${layout.map.operation?.name}() is under way or has stopped, so no plan would hold. Let it finish, or call cancelMove().`,
      );
    const planned = await plan(layout);
    await this.#check(planned, async () => throwIfAborted(this.#options.signal));
    const moves = planned.rounds.map((load) => moveOf(layout, load, { keys: load.keys.size, rows: rowsIn(load) }));
    return { dryRun: true, moves: totalled(moves), leftBehind: [] };
  }

  async #run(plan: (layout: Layout) => Promise<MovePlan>): Promise<MoveReport> {
    if (this.#options.dryRun) return this.#dryRun(plan);
    return Claim.hold((await this.#latest()).home, this.#options.signal, async (claim) => {
      const mover = new Mover(this.#runtime, claim, this.#options);
      await mover.settle();
      const layout = await this.#latest();
      const planned = await plan(layout);
      const { rounds, buckets, drains } = planned;
      if (rounds.length === 0 && !buckets && !drains) return { dryRun: false, moves: [], leftBehind: [] };
      mover.totalRows = rounds.reduce((sum, load) => sum + rowsIn(load), 0);
      await this.#check(planned, (ends) => mover.report('checking', ends));
      try {
        await mover.begin(
          this.#name,
          [...rounds.flatMap(({ from, to }) => [from, to]), ...(drains ? [drains] : [])],
          buckets,
        );
        const moves: Move[] = [];
        for (const load of rounds)
          moves.push(moveOf(layout, load, await mover.move(load, drains !== undefined && load === rounds.at(-1))));
        const leftBehind = drains ? await this.#leftOn(drains) : [];
        if (drains) await mover.markDrained(drains, leftBehind.length > 0);
        await mover.end();
        return { dryRun: false, moves: totalled(moves), leftBehind };
      } catch (error) {
        await mover.settleAfterFailure();
        throw error;
      }
    });
  }
}
