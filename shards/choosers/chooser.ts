import type { AnyEntity } from '../../lib/mapping/entity-types.js';
import type { Statement } from '../../lib/query/statement.js';
import type { ExecuteOptions } from '../../lib/session/backend.js';

type Maybe<T> = T | undefined | null | Promise<T | undefined | null>;

/** What the cluster tells a chooser. Pass it on when you call one of the built-in choosers from your own. */
export interface ChooserContext {
  /** The ids of the cluster's shards. */
  readonly shards: readonly string[];
  /** The id of the shard for entities without a placement. */
  readonly home: string;
  /** Undefined in a session without a tenant. */
  readonly tenant: unknown;
  /** A row with this key is about to be written, so a chooser that assigns keys should do so now. */
  readonly isWrite: boolean;
}

/** Whether each end of a range counts. */
export interface RangeEnds {
  readonly fromInclusive: boolean;
  readonly toInclusive: boolean;
}

/** The statement that `shardsForStatement` is asked about, after the hooks. */
export interface StatementState {
  readonly statement: Statement;
  readonly kind: Statement['kind'];
  readonly options: ExecuteOptions;
  readonly tenant: unknown;
  readonly isRelationshipLoad: boolean;
  readonly isColumnLoad: boolean;
}

/** Decides which shard holds what. Every method may be async. An optional one gives undefined to leave the choice open. */
export interface Chooser<Key = unknown> {
  /** The shard of a shard-key value. Undefined says that no shard has it: a read is then empty, and a write refused. */
  shardForKey(key: Key, context: ChooserContext): Maybe<string>;
  /** Every shard that may hold a key in the range. An open end is undefined. */
  shardsForRange?(
    from: Key | undefined,
    to: Key | undefined,
    ends: RangeEnds,
    context: ChooserContext,
  ): Maybe<Iterable<string>>;
  /** The shard of a new object. With this method, a key no longer says where its rows are, so reads are not routed by it. */
  shardForInstance?(object: object, context: ChooserContext): Maybe<string>;
  /** The shards that `get` asks. A composite key is an object. */
  shardsForIdentity?(entity: AnyEntity, primaryKey: unknown, context: ChooserContext): Maybe<Iterable<string>>;
  /** The shards whose rows a select, update or delete sees. */
  shardsForStatement?(state: StatementState, context: ChooserContext): Maybe<Iterable<string>>;
}

/** Under this key, a built-in chooser says more about itself, and a context holds what those choosers need. */
export const BUILT_IN = Symbol('shardwise.chooser');

export type ChooserKind = 'hash' | 'directory' | 'fixed' | 'custom';

export interface BuiltInTraits {
  readonly kind: ChooserKind;
  /** The shards that its configuration names. */
  readonly shards?: readonly string[];
  /** Many keys at once. */
  readonly shardsForKeys?: (keys: readonly unknown[], context: ChooserContext) => Promise<(string | undefined)[]>;
  /** The method that the traits describe. A plugin that spreads a built-in chooser may have replaced it. */
  readonly of: Chooser['shardForKey'];
}

export function traitsOf(chooser: Chooser): Omit<BuiltInTraits, 'of'> {
  const traits = (chooser as { [BUILT_IN]?: BuiltInTraits })[BUILT_IN];
  return traits?.of === chooser.shardForKey && !chooser.shardForInstance ? traits : { kind: 'custom' };
}

export function builtIn<C extends Chooser>(chooser: C, traits: Omit<BuiltInTraits, 'of'>): C {
  return Object.assign(chooser, { [BUILT_IN]: { ...traits, of: chooser.shardForKey } });
}
