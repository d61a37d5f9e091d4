import { setTimeout } from 'node:timers/promises';
import { markTransient, throwIfAborted } from '../../lib/engines/failures.js';
import { RoutingError, ShardUnavailableError, StaleDataError, TimeoutError, TopologyError } from '../../lib/errors.js';
import { ignore } from '../../lib/support.js';
import { apartOn } from '../commit/transaction.js';
import type { Shard } from '../shard.js';
import type { Layout } from '../topology/layout.js';
import { readValues } from '../topology/records.js';
import type { Topology } from '../topology/topology.js';

/** A write gives up when the operation that holds it back has shown no sign of life for this long. */
const SILENCE_MS = 15_000;
const LOOK_HOME_EVERY_MS = 1000;

const superseded = new WeakSet<object>();
const refusals = new WeakMap<object, () => Promise<void>>();

/** A statement ran, or was about to, under a map that no longer holds. It is run again unless it has had an effect. */
export function mapChanged(shard: Shard): StaleDataError {
  const error = new StaleDataError(
    `Keys were moved to or from shard '${shard.id}' while this statement ran. Run it again.`,
    { shard: shard.id },
  );
  superseded.add(error);
  refusals.set(error, async () => undefined);
  return markTransient(error);
}

export const isMapChange = (error: unknown): boolean => superseded.has(error as object);

/** A shard that is unknown or does not answer may have joined, or been drained and switched off, since this process last looked. */
export async function isOutdated(topology: Topology, layout: Layout, error: unknown): Promise<boolean> {
  const isGone = error instanceof ShardUnavailableError && error.shard !== layout.home.id && layout.isMovable;
  if (!isGone && !(error instanceof TopologyError) && !(error instanceof RoutingError)) return isMapChange(error);
  const version = await Promise.resolve(topology.leases.versionOn(layout.home)).catch(() => 0);
  return version > layout.map.version;
}

/** A transaction cannot go on. `whenOver` resolves once running it again has a chance. */
export function refusedByMove(shard: Shard, whenOver: () => Promise<void>): StaleDataError {
  const error = new StaleDataError(
    `The shard map changed under this transaction, whose rows on shard '${shard.id}' are being moved or copied. Nothing was committed. Roll back and run it again; cluster.transaction() does so by itself.`,
    { shard: shard.id },
  );
  refusals.set(error, whenOver);
  return markTransient(error);
}

/** For an error that a change of the map caused, what to wait for before another try. */
export const retryAfter = (error: unknown): (() => Promise<void>) | undefined => refusals.get(error as object);

/** Resolves when there is a newer map than this one, for as long as whoever is to make it is alive. */
export async function nextMap(
  topology: Topology,
  layout: Layout,
  shard: Shard,
  signal: AbortSignal | undefined,
): Promise<void> {
  let [beat, heardAt, lookedAt] = [undefined as string | undefined, performance.now(), performance.now()];
  for (let pause = 5; topology.current === layout; pause = Math.min(pause * 1.5, 100)) {
    await setTimeout(pause);
    throwIfAborted(signal);
    await topology.leases.ask(shard);
    if (performance.now() - lookedAt < LOOK_HOME_EVERY_MS) continue;
    lookedAt = performance.now();
    // The home shard hears of each step first, and being without it only ends the wait sooner.
    await topology.leases.ask(layout.home).catch(ignore);
    const latest = (await readValues(layout.home, apartOn(layout.home), ['claim']).catch(ignore))?.get('claim');
    if (latest !== beat) [beat, heardAt] = [latest, lookedAt];
    if (lookedAt - heardAt < SILENCE_MS) continue;
    const remedy = layout.moving
      ? `Run ${layout.map.operation?.name}() again to finish it, or cluster.cancelMove() to undo it`
      : 'Run cluster.createSchema() to finish it';
    throw new TimeoutError(
      `This statement waits for ${layout.moving ? 'a move of keys' : `shard '${layout.joining?.id}' to join`}, which has stopped. ${remedy}.`,
      { shard: shard.id },
    );
  }
}
