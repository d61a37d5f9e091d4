/** One statement that a plan sends. */
export interface ShardStatement {
  readonly shard: string;
  readonly sql: string;
  readonly params: readonly unknown[];
}

/** One operator of a plan. */
export interface PlanNode {
  /** Its name, such as `'Route'`, `'Scan'` or `'Aggregate'`. */
  readonly operator: string;
  /** What it works on or by, in a few words. */
  readonly detail?: string;
  /** For an operator that asks shards: why these were chosen. */
  readonly reason?: string;
  /** For an operator that asks shards: what each is sent. */
  readonly statements?: readonly ShardStatement[];
  /** The operators that it takes rows from. */
  readonly children: readonly PlanNode[];
}

/** What `session.explain` resolves to. */
export interface Explanation {
  /** The operator that gives the result. */
  readonly plan: PlanNode;
  /** Every shard that the plan may ask, in shard order. */
  readonly shards: readonly string[];
  /** The plan as a tree to read. It holds no values. */
  readonly text: string;
}
