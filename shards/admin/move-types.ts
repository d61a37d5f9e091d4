/** How far a move has come. */
export interface MoveProgress {
  /** `'waiting'` is for the leases of other processes to run out. */
  readonly phase: 'checking' | 'waiting' | 'copying' | 'comparing' | 'switched' | 'deleting' | 'undoing';
  /** The shards of the keys at hand. Undefined while it waits. */
  readonly from: string | undefined;
  readonly to: string | undefined;
  readonly table: string | undefined;
  /** The rows copied so far. */
  readonly rows: number;
  /** The rows that there were to move when it began. */
  readonly totalRows: number;
}

/** Options of `moveKey`, `rebalance` and `drain`. */
export interface MoveOptions {
  /** Called at each step and after each batch, and awaited. If it throws, the move stops as it does for `signal`. */
  readonly onProgress?: (progress: MoveProgress) => unknown;
  /** Keys that have changed owner stay so, and the copy that is under way is undone. */
  readonly signal?: AbortSignal;
  /** Plans and checks, and changes nothing. */
  readonly dryRun?: boolean;
}

/** What goes, or went, from one shard to another. */
export interface Move {
  readonly from: string;
  readonly to: string;
  readonly keys: number;
  /** Zero for a directory. */
  readonly buckets: number;
  readonly rows: number;
}

/** What a move resolves to. */
export interface MoveReport {
  readonly dryRun: boolean;
  /** Empty when there was nothing to do. */
  readonly moves: readonly Move[];
  /** Rows of a drained shard that belong to none of its keys. While it has any, it is still read and still needed. */
  readonly leftBehind: readonly { readonly shard: string; readonly table: string; readonly rows: number }[];
}
