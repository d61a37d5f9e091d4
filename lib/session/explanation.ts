/** One statement that a plan sends. */
export interface ShardStatement {
  readonly shard: string;
  readonly sql: string;
  readonly params: readonly unknown[];
}

/** One operator of a plan. */
export interface PlanNode {
  readonly operator: string;
  /** What it works on or by, in a few words. */
  readonly detail?: string;
  /** For an operator that asks shards: why these were chosen. */
  readonly reason?: string;
  readonly statements?: readonly ShardStatement[];
  readonly children: readonly PlanNode[];
}

/** What `session.explain` resolves to. */
export interface Explanation {
  readonly plan: PlanNode;
  /** Every shard that the plan may ask, in shard order. */
  readonly shards: readonly string[];
  /** The plan as a tree to read. It holds no values. */
  readonly text: string;
}
