import { throwIfAborted } from '../../lib/engines/failures.js';
import { DatabaseError } from '../../lib/errors.js';
import { isSharded, type Table } from '../../lib/sql/table.js';
import { ignore, present, unique } from '../../lib/support.js';
import { bucketOf, normalizeKey } from '../choosers/keys.js';
import { apartOn } from '../commit/transaction.js';
import { storedKey, writeEntries } from '../directory.js';
import { keysAmong } from '../moves/row-filters.js';
import { Router } from '../routing/router.js';
import { census, keyTables } from '../rows/census.js';
import { agree, checksum } from '../rows/scan.js';
import { copyRows, type Destination, deleteRows } from '../rows/transfer.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { changeMap, outlastBranches, outlastLeases, patiently, spreadMap } from '../topology/publishing.js';
import { passFence, type Run, readStamp } from '../topology/records.js';
import {
  DEFAULT_LEASE_MS,
  type Operation,
  type Round,
  type ShardMap,
  withChangedMembers,
} from '../topology/shard-map.js';
import { type Claim, takenOver } from './claim.js';
import { checkLinks, checkVacant } from './move-checks.js';
import { hasOtherSpellings, type Load, ownedKeys, textsOf } from './move-plan.js';
import type { MoveOptions, MoveProgress } from './move-types.js';

type Change = (stored: ShardMap, run: Run) => ShardMap | Promise<ShardMap>;

/** The hash chooser's map with a round's buckets and keys on their new shard. */
function withNewOwner(map: ShardMap, { to, buckets: moved, keys }: Round): ShardMap {
  const { slot } = present(map.members.find(({ id }) => id === to));
  const buckets = [...map.buckets];
  for (const bucket of moved) buckets[bucket] = slot;
  const pins = new Map(map.pins);
  for (const key of keys.map(normalizeKey)) buckets[bucketOf(key)] === slot ? pins.delete(key) : pins.set(key, slot);
  return { ...map, buckets, pins: [...pins] };
}

/** Takes keys from shard to shard. Each step is in the map before it is taken, so that any later run can finish or undo it. */
export class Mover {
  totalRows = 0;
  readonly #runtime: Runtime;
  readonly #claim: Claim;
  readonly #tables: readonly Table[];
  #options: MoveOptions;
  #rows = 0;
  #hasWaited = false;

  constructor(runtime: Runtime, claim: Claim, options: MoveOptions) {
    this.#runtime = runtime;
    this.#claim = claim;
    this.#options = options;
    this.#tables = runtime.catalog.tables.filter(isSharded);
  }

  get #layout(): Layout {
    return present(this.#runtime.topology.current);
  }

  #shard(id: string): Shard {
    return this.#runtime.topology.member(this.#layout, id, 'The move');
  }

  async report(phase: MoveProgress['phase'], ends?: Pick<Round, 'from' | 'to'>, table?: Table): Promise<void> {
    const { onProgress, signal } = this.#options;
    await onProgress?.({
      phase,
      from: ends?.from,
      to: ends?.to,
      table: table?.name,
      rows: this.#rows,
      totalRows: this.totalRows,
    });
    throwIfAborted(signal);
    this.#runtime.topology.checkOpen();
  }

  /** Resolves once the home shard and these have the new map. */
  async #publish(shards: readonly string[], change: Change): Promise<ShardMap> {
    const { topology } = this.#runtime;
    topology.checkOpen();
    const targets = shards.map((id) => this.#shard(id));
    const checked: Change = async (stored, run) => {
      await this.#claim.check(run);
      return change(stored, run);
    };
    const map = await changeMap(this.#layout.home, checked, this.#options.signal);
    topology.adopt(map);
    await spreadMap(targets, map, this.#options.signal);
    return map;
  }

  /** `round` is the state to record, and undefined once the round is over. */
  #step({ from, to }: Round, round: Round | undefined, change: Change = (map) => map): Promise<ShardMap> {
    return this.#publish([from, to], async (stored, run) => {
      const version = stored.version + 1;
      const namesKeys = round?.phase === 'freezing' || round?.phase === 'copying';
      const map = withChangedMembers(await change(stored, run), [from, to], {
        touched: version,
        ...(namesKeys && { frozen: version }),
      });
      return { ...map, operation: { ...present(stored.operation), round } };
    });
  }

  /** Each batch passes the shard's fence, so that a run that has been taken over can change nothing. */
  #destination(id: string): Destination {
    const shard = this.#shard(id);
    const write: Destination['write'] = (work) => {
      const fenced = async (run: Run) => {
        const { mover } = (await passFence(shard, run)) ?? (await readStamp(shard, apartOn(shard)));
        if (mover !== this.#claim.id) throw takenOver();
        return work(run);
      };
      return patiently(shard, fenced, this.#options.signal);
    };
    return { shard, write };
  }

  /** Ends the giving of leases on these shards, and waits for those that are out. From then on a new map holds at once. */
  async begin(name: string, shards: readonly Shard[], buckets: readonly number[] | undefined): Promise<void> {
    let waitMs = this.#layout.map.leaseMs ?? DEFAULT_LEASE_MS;
    for (const shard of shards) waitMs = Math.max(waitMs, (await readStamp(shard, apartOn(shard))).leaseMs);
    const operation: Operation = { name, mover: this.#claim.id, shards: unique(shards.map(({ id }) => id)), waitMs };
    await this.#publish(operation.shards, (stored) => ({
      ...stored,
      operation,
      operations: (stored.operations ?? 0) + 1,
      buckets: buckets ?? stored.buckets,
    }));
    await this.report('waiting');
    await outlastLeases(waitMs, this.#options.signal);
    this.#hasWaited = true;
  }

  /** Gives how many keys and rows it moved. With `drains`, the source is given no more keys from then on. */
  async move({ from, to, buckets, keys }: Load, drains: boolean): Promise<{ keys: number; rows: number }> {
    const runtime = this.#runtime;
    const before = this.#rows;
    let round: Round = { from: from.id, to: to.id, phase: 'freezing', buckets, keys: textsOf(keys) };
    await this.#step(round, round);
    await outlastBranches(from, runtime.topology, runtime.recovery, this.#options.signal);

    const router = new Router(runtime, this.#layout);
    const mayHaveMore = buckets.length > 0 || [...keys.keys()].some((key) => hasOtherSpellings(runtime, key));
    const found = await census(from, mayHaveMore ? keyTables(this.#tables) : [], (key) =>
      present(router.layout.moving).includes(key, from.id),
    );
    round = {
      ...round,
      phase: 'copying',
      keys: unique([...round.keys, ...textsOf(await ownedKeys(router, from, found))]),
    };
    const filter = keysAmong(round.keys);
    await checkVacant(this.#tables, to, filter);
    await checkLinks(this.#tables, from, filter);
    await this.#step(round, round);
    await this.report('copying', round);
    await copyRows(from, this.#destination(to.id), this.#tables, filter, (table, count) => {
      this.#rows += count;
      return this.report('copying', round, table);
    });
    await this.#compare(round);

    round = { ...round, phase: 'switched' };
    await this.#step(round, round, (stored, run) => this.#switch(stored, run, round));
    await this.report('switched', round);
    await this.#cleanUp(round, drains);
    return { keys: unique(round.keys.map(normalizeKey)).length, rows: this.#rows - before };
  }

  async #compare(round: Round): Promise<void> {
    for (const table of this.#tables) {
      const sumOn = (id: string) =>
        checksum(this.#shard(id), table, keysAmong(round.keys), () => this.report('comparing', round, table));
      const [original, copy] = [await sumOn(round.from), await sumOn(round.to)];
      if (agree(original, copy)) continue;
      throw new DatabaseError(
        `The copy of ${table.name} on shard '${round.to}' (${copy.rows} rows) differs from the original (${original.rows} rows), so its keys stay on '${round.from}'. Look for triggers, for columns that round, and for writers that do not use shardwise.`,
        { shard: round.to },
      );
    }
  }

  async #switch(stored: ShardMap, run: Run, round: Round): Promise<ShardMap> {
    const map = withChangedMembers({ ...stored, switches: (stored.switches ?? 0) + 1 }, [round.from, round.to], {
      holds: true,
    });
    if (map.chooser === 'hash') return withNewOwner(map, round);
    const { home } = this.#layout;
    const entries = unique(round.keys.map(normalizeKey)).map((key): [string, string] => [storedKey(key), round.to]);
    await writeEntries((node) => run(home.prepare(node, 'internal')), entries, [[round.from]]);
    return map;
  }

  /** Deletes the rows on the shard that does not own them: the old ones after the switch, and the copy before it. */
  async #cleanUp(given: Round, drains = false): Promise<void> {
    const hasSwitched = given.phase === 'switched' || given.phase === 'cleaning';
    if (given.phase !== 'freezing') {
      const round: Round = { ...given, phase: hasSwitched ? 'cleaning' : 'undoing' };
      await this.#step(round, round, (map) => withChangedMembers(map, drains ? [round.from] : [], { drained: true }));
      await deleteRows(
        this.#destination(hasSwitched ? round.from : round.to),
        this.#tables,
        keysAmong(round.keys),
        (table) => this.report(hasSwitched ? 'deleting' : 'undoing', round, table),
      );
    }
    await this.#step(given, undefined);
  }

  async markDrained(shard: Shard, holds: boolean): Promise<void> {
    const { topology, recovery } = this.#runtime;
    // Whichever shard a new process asks first must say that this one is no longer needed.
    await this.#publish(
      unique([shard, ...this.#layout.current]).map(({ id }) => id),
      (stored) => withChangedMembers(stored, [shard.id], { drained: true, holds, touched: stored.version + 1 }),
    );
    // It may hold the decision of a commit that is still prepared elsewhere.
    for (const other of this.#layout.current) await outlastBranches(other, topology, recovery, this.#options.signal);
  }

  /** Lets the shards give leases again. */
  async end(): Promise<void> {
    const { leaseMs } = this.#runtime.topology.settings;
    const told = this.#layout.map.operation?.shards ?? [];
    // A lease that was never waited for may still be out.
    const longest = Math.max(leaseMs, this.#hasWaited ? 0 : (this.#layout.map.operation?.waitMs ?? 0));
    await this.#publish(told, (stored) => ({ ...stored, operation: undefined, leaseMs: longest }));
  }

  /** Finishes the round of an operation that stopped after its switch, or undoes it, and ends that operation. */
  async settle(): Promise<void> {
    const { operation } = (await this.#runtime.topology.refresh(this.#layout.home)).map;
    if (!operation) return;
    const { round } = operation;
    await this.#publish(round ? [round.from, round.to] : [], (stored) => ({
      ...stored,
      operation: { ...operation, mover: this.#claim.id },
    }));
    if (round) await this.#cleanUp(round);
    await this.end();
  }

  /** After a failure no key should stay frozen. If that cannot be helped now, a later run settles it. */
  settleAfterFailure(): Promise<void> {
    this.#options = {};
    return this.settle().catch(ignore);
  }
}
