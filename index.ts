export type { Engine, EngineOptions, Isolation } from './lib/engines/engine.js';
export {
  CommitInDoubtError,
  DatabaseError,
  DeadlockError,
  DriverMissingError,
  ForeignKeyViolationError,
  IdentityConflictError,
  InvalidStatementError,
  InvalidValueError,
  LimitExceededError,
  MappingError,
  MultipleResultsError,
  NoResultError,
  NotLoadedError,
  NotNullViolationError,
  PartialCommitError,
  RoutingError,
  SessionStateError,
  ShardUnavailableError,
  ShardwiseError,
  StaleDataError,
  TenantViolationError,
  TimeoutError,
  TopologyError,
  UnevaluatableError,
  UniqueViolationError,
  UnsupportedQueryError,
} from './lib/errors.js';
export type { Column } from './lib/mapping/column.js';
export {
  bigint,
  boolean,
  bytes,
  date,
  decimal,
  enumOf,
  integer,
  json,
  real,
  text,
  timestamp,
  uuid,
} from './lib/mapping/column-types.js';
export { entity, subentity } from './lib/mapping/entity.js';
export type {
  Alias,
  AnyEntity,
  EntityClass,
  EntityOptions,
  ObjectOf,
  PrimaryKey,
  SubentityOptions,
} from './lib/mapping/entity-types.js';
export type { RelationshipAttribute } from './lib/mapping/refs.js';
export type { ManyToManyOptions, RelationshipOptions, RelationshipSpec } from './lib/mapping/relationships.js';
export { belongsTo, hasMany, hasOne, manyToMany } from './lib/mapping/relationships.js';
export type { Collection } from './lib/objects/collection.js';
export { type Inspection, inspect } from './lib/objects/inspect.js';
export type { CriteriaOptions, StatementOption } from './lib/query/options.js';
export { containsEager, joinedLoad, onShard, selectinLoad, undefer, withLoaderCriteria } from './lib/query/options.js';
export { type Select, select } from './lib/query/select.js';
export { except, intersect, union, unionAll } from './lib/query/set-operations.js';
export type { Runnable, Statement } from './lib/query/statement.js';
export { aliased, identityToken, type Subquery } from './lib/query/subquery.js';
export type { Delete, Insert, Update } from './lib/query/writes.js';
export { deleteFrom, insert, update } from './lib/query/writes.js';
export type { ColumnDefinition, Migration, MigrationStep } from './lib/schema/steps.js';
export type { ExecuteOptions, QueryOptions, Synchronize } from './lib/session/backend.js';
export type { SessionEvents } from './lib/session/events.js';
export type { Explanation, PlanNode } from './lib/session/explanation.js';
export type { ExecuteHook, ExecuteState, Next } from './lib/session/hooks.js';
export type { Page, PageOptions } from './lib/session/reading.js';
export { mergeResults, type Result, type ShardReport } from './lib/session/result.js';
export type { ExecuteResult, Session } from './lib/session/session.js';
export {
  avg,
  count,
  countDistinct,
  denseRank,
  lag,
  lead,
  max,
  min,
  rank,
  rowNumber,
  sum,
} from './lib/sql/aggregates.js';
export type { Condition, Expression } from './lib/sql/expression.js';
export { type Fragment, sql } from './lib/sql/fragment.js';
export {
  abs,
  and,
  caseWhen,
  cast,
  coalesce,
  exists,
  length,
  literal,
  lower,
  not,
  or,
  upper,
} from './lib/sql/functions.js';
export type { Ordering } from './lib/sql/operands.js';
export { tuple } from './lib/sql/tuple.js';
export type { Health, HealthOptions } from './shards/admin/health.js';
export type { Move, MoveOptions, MoveProgress, MoveReport } from './shards/admin/move-types.js';
export type { Status, StatusOptions } from './shards/admin/status.js';
export type { Problem, Verification, VerifyOptions } from './shards/admin/verify.js';
export type { Chooser, ChooserContext } from './shards/choosers/chooser.js';
export { directoryChooser } from './shards/choosers/directory.js';
export { hashChooser } from './shards/choosers/hash.js';
export { listChooser } from './shards/choosers/list.js';
export { rangeChooser } from './shards/choosers/range.js';
export { type Cluster, createCluster } from './shards/cluster.js';
export type { PartialCommit, RecoveryReport } from './shards/commit/recovery-pass.js';
export type { Config } from './shards/config.js';
export type { StatementEvent } from './shards/events.js';
export type { Migrations } from './shards/migrations/files.js';
export type { MigrationDraft } from './shards/migrations/generate.js';
export type { MigrateOptions, MigrationProgress, MigrationReport } from './shards/migrations/migrate.js';
export type { ClusterOptions } from './shards/runtime.js';
export type { BeginContext, SessionOptions, ShardKey, TransactionOptions } from './shards/session-options.js';
export { toSql } from './shards/to-sql.js';
