/** What an error may carry beside its message. */
export interface ErrorDetails {
  readonly shard?: string;
  readonly cause?: unknown;
}

/** The base of every error that shardwise throws. `code` is stable across releases. */
export class ShardwiseError extends Error {
  /** Names the kind of error, for code that cannot use `instanceof`. */
  readonly code: string = 'SHARDWISE';
  /** The shard on which the error arose, where there is one. */
  readonly shard: string | undefined;

  constructor(message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.name = new.target.name;
    this.shard = details.shard;
  }
}

/** An entity, a relationship or the cluster's configuration is declared wrongly. */
export class MappingError extends ShardwiseError {
  override readonly code = 'MAPPING';
}

/** A value does not fit its column or argument. */
export class InvalidValueError extends ShardwiseError {
  override readonly code = 'INVALID_VALUE';
}

/** A statement is malformed, on any number of shards. */
export class InvalidStatementError extends ShardwiseError {
  override readonly code = 'INVALID_STATEMENT';
}

/** A well-formed statement whose right answer cannot be known across shards. Nothing was written. */
export class UnsupportedQueryError extends ShardwiseError {
  override readonly code = 'UNSUPPORTED_QUERY';
}

/** `synchronize: 'evaluate'` cannot compute the WHERE clause with certainty. Nothing was written. */
export class UnevaluatableError extends ShardwiseError {
  override readonly code = 'UNEVALUATABLE';
}

/** A relationship, or a deferred or expired column, was read before it was loaded. */
export class NotLoadedError extends ShardwiseError {
  override readonly code = 'NOT_LOADED';
}

/** `one` found no row. */
export class NoResultError extends ShardwiseError {
  override readonly code = 'NO_RESULT';
}

/** Several rows came where at most one may. */
export class MultipleResultsError extends ShardwiseError {
  override readonly code = 'MULTIPLE_RESULTS';
}

/** The session already holds another object with this key. */
export class IdentityConflictError extends ShardwiseError {
  override readonly code = 'IDENTITY_CONFLICT';
}

/** An object's row was changed, deleted or moved since it was loaded. */
export class StaleDataError extends ShardwiseError {
  override readonly code = 'STALE_DATA';
}

/** A row or statement cannot be given a shard. */
export class RoutingError extends ShardwiseError {
  override readonly code = 'ROUTING';
}

/** A tenant's session reached for data that is not the tenant's. */
export class TenantViolationError extends ShardwiseError {
  override readonly code = 'TENANT_VIOLATION';
}

/** A primary key or unique rule refused a write. */
export class UniqueViolationError extends ShardwiseError {
  override readonly code = 'UNIQUE_VIOLATION';
}

/** A foreign key refused a write. */
export class ForeignKeyViolationError extends ShardwiseError {
  override readonly code = 'FOREIGN_KEY_VIOLATION';
}

/** A NOT NULL column refused a write. */
export class NotNullViolationError extends ShardwiseError {
  override readonly code = 'NOT_NULL_VIOLATION';
}

/** The transaction lost a deadlock or could not be serialized. Running it again may succeed. */
export class DeadlockError extends ShardwiseError {
  override readonly code = 'DEADLOCK';
}

/** A statement, a lock or a wait for a connection ran out of time, or its signal was aborted. */
export class TimeoutError extends ShardwiseError {
  override readonly code = 'TIMEOUT';
}

/** A shard cannot be reached, or its connection was lost. */
export class ShardUnavailableError extends ShardwiseError {
  override readonly code = 'SHARD_UNAVAILABLE';
}

/** The reply to a COMMIT was lost, so the transaction may or may not have committed. */
export class CommitInDoubtError extends ShardwiseError {
  override readonly code = 'COMMIT_IN_DOUBT';
}

/** A transaction committed on some shards and failed on others. */
export class PartialCommitError extends ShardwiseError {
  override readonly code = 'PARTIAL_COMMIT';
  /** The shards that hold the transaction's writes. */
  readonly committed: readonly string[];
  /** The shards that do not, or may not. */
  readonly uncommitted: readonly string[];

  constructor(committed: readonly string[], uncommitted: readonly string[], details: ErrorDetails = {}) {
    super(
      `The transaction committed on ${committed.join(', ')} but not on ${uncommitted.join(', ')}. ` +
        'Repeat the missing writes, or undo the committed ones.',
      details,
    );
    this.committed = committed;
    this.uncommitted = uncommitted;
  }
}

/** The configured shards are not the ones that the databases record. */
export class TopologyError extends ShardwiseError {
  override readonly code = 'TOPOLOGY';
}

/** A statement passed a documented limit. */
export class LimitExceededError extends ShardwiseError {
  override readonly code = 'LIMIT_EXCEEDED';
}

/** The session, cluster or object is not in a state that allows the call. */
export class SessionStateError extends ShardwiseError {
  override readonly code = 'SESSION_STATE';
}

/** An engine's driver package is not installed. */
export class DriverMissingError extends ShardwiseError {
  override readonly code = 'DRIVER_MISSING';
}

/** A database error that has no portable class. `cause` holds the driver's error. */
export class DatabaseError extends ShardwiseError {
  override readonly code = 'DATABASE';
}

export type ErrorClass = new (message: string, details?: ErrorDetails) => ShardwiseError;
