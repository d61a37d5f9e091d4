import { TopologyError } from '../../lib/errors.js';
import type { ChooserKind } from '../choosers/chooser.js';
import { bucketOf } from '../choosers/keys.js';
import { MovingKeys } from '../moves/moving-keys.js';
import type { Shard } from '../shard.js';
import { holders, isJoining, isRetired, type Member, type ShardMap } from './shard-map.js';

export function notConfigured(shard: string, why = 'or its rows would look missing'): TopologyError {
  return new TopologyError(`The cluster has a shard '${shard}', which is not in the option shards. Add it, ${why}.`, {
    shard,
  });
}

/** One version of the stored map, matched with the configured shards. */
export class Layout {
  readonly map: ShardMap;
  readonly home: Shard;
  /** The configured shards that have joined, in the configuration's order. */
  readonly members: readonly Shard[];
  /** Those of them whose replicated tables are kept up to date. A drained shard may be switched off. */
  readonly current: readonly Shard[];
  readonly ids: readonly string[];
  /** Differs for two maps under which a directory may place a key differently. */
  readonly generation: string;
  /** The round that is under way. */
  readonly moving: MovingKeys | undefined;
  readonly knownHolders: readonly Shard[];
  readonly #unknownHolder: string | undefined;
  readonly #unknownCopy: string | undefined;
  readonly #bySlot: ReadonlyMap<number, string>;
  readonly #byId: ReadonlyMap<string, Member>;
  readonly #pins: ReadonlyMap<string, number>;

  constructor(map: ShardMap, shards: ReadonlyMap<string, Shard>, chooser: ChooserKind) {
    const holding = holders(map, chooser);
    const isUnknown = ({ id }: { id: string }) => !shards.has(id);
    // A process that was deployed before a shard was added goes on with the work that does not need it.
    const missing = [{ id: map.home }, ...holding.filter(({ late }) => !late)].find(isUnknown);
    if (missing) throw notConfigured(missing.id);
    const configured = (members: readonly Member[]) => {
      const ids = new Set(members.map(({ id }) => id));
      return [...shards.values()].filter(({ id }) => ids.has(id));
    };
    const copies = map.members.filter((member) => member.joined && !isRetired(member, map.home)).concat(holding);
    this.map = map;
    this.generation = `${map.switches} ${map.members.filter(({ drained }) => drained).length}`;
    this.home = shards.get(map.home) as Shard;
    this.knownHolders = configured(holding);
    this.members = configured([...holding, ...map.members.filter(({ joined }) => joined)]);
    this.current = configured(copies);
    this.ids = this.members.map(({ id }) => id);
    this.#unknownHolder = holding.find(isUnknown)?.id;
    this.#unknownCopy = copies.find(isUnknown)?.id;
    this.#bySlot = new Map(map.members.map(({ slot, id }) => [slot, id]));
    this.#byId = new Map(map.members.map((member) => [member.id, member]));
    this.#pins = new Map(map.pins);
    this.moving = map.operation?.round && new MovingKeys(map.operation.round, this.#pins, map.chooser === 'hash');
  }

  /** The shards that may hold rows of sharded entities. */
  get holders(): readonly Shard[] {
    if (this.#unknownHolder !== undefined) throw notConfigured(this.#unknownHolder);
    return this.knownHolders;
  }

  get knowsAllHolders(): boolean {
    return this.#unknownHolder === undefined;
  }

  /** Every copy of a replicated table, the home shard's first. */
  get copies(): Shard[] {
    if (this.#unknownCopy !== undefined)
      throw notConfigured(this.#unknownCopy, 'since a replicated write must reach it');
    return [this.home, ...this.current.filter((shard) => shard !== this.home)];
  }

  /** Whether the databases say where keys are, so that keys can be moved. */
  get isMovable(): boolean {
    return this.map.chooser === 'hash' || this.map.chooser === 'directory';
  }

  get joining(): Member | undefined {
    return this.map.members.find(isJoining);
  }

  recordOf(id: string): Member | undefined {
    return this.#byId.get(id);
  }

  slotOf(shard: Shard): number {
    return this.#byId.get(shard.id)?.slot as number;
  }

  isPinned(normalizedKey: string): boolean {
    return this.#pins.has(normalizedKey);
  }

  bucketOwner(normalizedKey: string): string {
    return this.#bySlot.get(this.#pins.get(normalizedKey) ?? this.map.buckets[bucketOf(normalizedKey)]) as string;
  }
}
