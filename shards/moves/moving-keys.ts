import { getOrCreate } from '../../lib/support.js';
import type { Row, SqlType } from '../../lib/values/types.js';
import { bucketOf, keyFromText, normalizeKey } from '../choosers/keys.js';
import type { Round } from '../topology/shard-map.js';

/** What a round means for the statements that run beside it. */
export class MovingKeys {
  readonly round: Round;
  readonly #keys: ReadonlySet<string>;
  readonly #buckets: ReadonlySet<number>;
  readonly #pins: ReadonlyMap<string, number>;
  readonly #bucketsOwnKeys: boolean;
  readonly #lists = new Map<SqlType, Row[]>();

  constructor(round: Round, pins: ReadonlyMap<string, number>, bucketsOwnKeys: boolean) {
    this.round = round;
    this.#keys = new Set(round.keys.map(normalizeKey));
    this.#buckets = new Set(round.buckets);
    this.#pins = pins;
    this.#bucketsOwnKeys = bucketsOwnKeys;
  }

  get hasSwitched(): boolean {
    return this.round.phase === 'switched' || this.round.phase === 'cleaning';
  }

  /** Writes to its keys wait. */
  get isFrozen(): boolean {
    return this.round.phase !== 'cleaning' && this.round.phase !== 'undoing';
  }

  /** The shard with rows of these keys that it does not own. */
  get hiddenOn(): string | undefined {
    if (this.round.phase === 'freezing' || this.#keys.size === 0) return undefined;
    return this.hasSwitched ? this.round.from : this.round.to;
  }

  involves(shard: string): boolean {
    return shard === this.round.from || shard === this.round.to;
  }

  /** Undefined for a key that the round does not name. */
  ownerOf(normalized: string): string | undefined {
    if (!this.#keys.has(normalized)) return undefined;
    return this.hasSwitched ? this.round.to : this.round.from;
  }

  /** Whether a key that `owner` has is part of the round. */
  includes(normalized: string, owner: string): boolean {
    if (this.#keys.has(normalized)) return true;
    const isAsked = this.#bucketsOwnKeys ? !this.#pins.has(normalized) : owner === this.round.from;
    return isAsked && this.#buckets.has(bucketOf(normalized));
  }

  /** The keys that a column of this type can hold. */
  readonly listFor = (type: SqlType): Row[] => getOrCreate(this.#lists, type, () => keyList(this.round.keys, type));
}

export function keyList(texts: readonly string[], type: SqlType): Row[] {
  return texts.map((text) => [keyFromText(text, type)]).filter(([key]) => key !== undefined);
}
