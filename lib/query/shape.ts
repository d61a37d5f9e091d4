import type { Mapper } from '../mapping/mapper.js';
import type { Relationship } from '../mapping/model.js';
import type { Expr } from '../sql/tree.js';
import type { StatementOption } from './options.js';

/** Where the fields of one class are in a row. */
export interface Variant {
  readonly mapper: Mapper;
  /** By field index; -1 for a field that the row does not hold. */
  readonly positions: readonly number[];
}

/** A relationship that is filled from the same rows. */
export interface JoinedLoad {
  readonly relationship: Relationship;
  readonly layout: EntityLayout;
  /** A filter may have kept members out. */
  readonly partial: boolean;
}

/** A relationship that is loaded by a query of its own, once its owners are there. */
export interface LaterLoad {
  readonly relationship: Relationship;
  readonly extra: Expr | undefined;
  readonly options: readonly StatementOption[];
}

/** How to make objects of an entity from rows. */
export interface EntityLayout {
  readonly mapper: Mapper;
  readonly variants: readonly Variant[];
  /** The position of the discriminator, or -1. */
  readonly discriminator: number;
  readonly key: readonly number[];
  /** The position of the shard's id; -1 for an entity that is not sharded. */
  readonly token: number;
  readonly joined: readonly JoinedLoad[];
  readonly later: readonly LaterLoad[];
}

/** How to turn rows into what the user selected. */
export interface Shape {
  /** The keys of a record; undefined for a single item. */
  readonly keys: readonly string[] | undefined;
  /** An expression's position, or an entity's layout. */
  readonly items: readonly (number | EntityLayout)[];
  /** A joined collection repeats each row, so only its first appearance counts. */
  readonly repeatsRows: boolean;
  /** A limit that counts parents, where SQL could count only rows. */
  readonly slice?: { readonly offset: number; readonly limit: number | undefined };
  /** For a page: the positions of its sort keys, and a mark of the order that they belong to. */
  readonly cursor?: { readonly positions: readonly number[]; readonly signature: string };
}

export const NO_ROWS: Shape = { keys: [], items: [], repeatsRows: false };
