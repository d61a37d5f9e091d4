import { InvalidStatementError, SessionStateError, TenantViolationError } from '../errors.js';
import type { ObjectState } from '../objects/state.js';
import type { StatementOption } from '../query/options.js';
import type { EntityLayout, Shape } from '../query/shape.js';
import type { Tenant } from '../query/tenancy.js';
import { identityOf } from '../sql/fingerprint.js';
import { append } from '../support.js';
import { copyValue, isSameValue } from '../values/copy.js';
import type { Row } from '../values/types.js';

/** What a write did on one shard. */
export interface ShardReport {
  readonly shard: string;
  /** The rows matched there. */
  readonly rowCount: number;
  /** How the shard's loaded objects were kept right. */
  readonly sync: 'returning' | 'select' | 'evaluate' | 'none';
}

/** A row before it becomes objects. An entity in `value` is a plain record of its columns. */
export interface PlainRow {
  readonly value: unknown;
  /** The shard of the row's first entity, or the one shard that was asked. Null for a row that was merged from several. */
  readonly identityToken: string | null;
}

export interface ResultParts {
  readonly shape: Shape;
  /** A stream's rows are yet to be read. */
  readonly data: readonly Row[] | AsyncIterable<Row[]>;
  /** For a write, the rows matched. */
  readonly rowCount?: number;
  readonly shards?: readonly ShardReport[];
  readonly token?: string | undefined;
  /** The rows are all from the shard `token`, and lack that id at their end. No hook sees such a result. */
  readonly isBare?: boolean | undefined;
  readonly homeToken: string;
  /** Counts the moves of rows before these were read. */
  readonly placement: { version: number };
  readonly cluster: object;
  readonly tenant: Tenant | undefined;
  /** The options of the statement that ran, as far as they go on to later loads. */
  readonly lasting?: readonly StatementOption[] | undefined;
  /** Its rows are newer than the session's objects, whatever their age. */
  readonly refreshes?: boolean;
  /** For a delete's rows: the objects that it took out of the session, which must not be made anew. */
  readonly deleted?: ReadonlySet<ObjectState> | undefined;
  readonly frozen?: boolean;
}

export function variantOf(layout: EntityLayout, row: Row): EntityLayout['variants'][number] | undefined {
  if (layout.discriminator < 0) return layout.variants[0];
  const identity = row[layout.discriminator];
  return (
    layout.variants.find(({ mapper }) => mapper.identity === identity) ??
    (layout.mapper.identity === undefined && layout.variants.length === 1 ? layout.variants[0] : undefined)
  );
}

function plainEntity(layout: EntityLayout, row: Row): object | null {
  if (row[layout.key[0]] === null) return null;
  const { mapper, positions } = variantOf(layout, row) ?? layout.variants[0];
  return Object.freeze(
    Object.fromEntries(
      mapper.fields.flatMap(({ key, index }) =>
        positions[index] < 0 ? [] : [[key, copyValue(row[positions[index]])]],
      ),
    ),
  );
}

/** What a hook's `next` resolves to: plain rows, which become the session's objects after the last hook. */
export class Result {
  /** @internal */
  parts: ResultParts;
  #rows: readonly PlainRow[] | undefined;

  /** @internal */
  constructor(parts: ResultParts) {
    this.parts = parts;
  }

  /** @internal */
  get data(): readonly Row[] {
    const { data } = this.parts;
    if (Array.isArray(data)) return data;
    throw new SessionStateError(
      'These rows belong to a stream and have not been read. A hook gets them all with await result.freeze().',
    );
  }

  /** @internal */
  async *batches(): AsyncGenerator<readonly Row[]> {
    const { data } = this.parts;
    if (Array.isArray(data)) yield data;
    else yield* data as AsyncIterable<Row[]>;
  }

  /** The rows as frozen plain values. Those of a stream can be read only after `freeze`. */
  get rows(): readonly PlainRow[] {
    const { shape, token = null, homeToken } = this.parts;
    const first = shape.items.find((item) => typeof item !== 'number');
    this.#rows ??= Object.freeze(
      this.data.map((row) => {
        const cells = shape.items.map((item) =>
          typeof item === 'number' ? copyValue(row[item]) : plainEntity(item, row),
        );
        const value = shape.keys
          ? Object.freeze(Object.fromEntries(shape.keys.map((key, i) => [key, cells[i]])))
          : cells[0];
        return Object.freeze({
          value,
          identityToken: first ? (first.token < 0 ? homeToken : (row[first.token] as string | null)) : token,
        });
      }),
    );
    return this.#rows;
  }

  /** The rows matched by a write, or given by a select. */
  get rowCount(): number {
    return this.parts.rowCount ?? this.data.length;
  }

  /** For a write, what it did on each shard. */
  get shards(): readonly ShardReport[] {
    return this.parts.shards ?? [];
  }

  /** An immutable copy that a hook may keep, and return to any session of the same tenant. */
  async freeze(): Promise<Result> {
    if (this.parts.frozen) return this;
    const data: Row[] = [];
    for await (const batch of this.batches()) append(data, batch);
    this.parts = { ...this.parts, data };
    return Object.freeze(
      new Result({
        ...this.parts,
        data: data.map((row) => row.map(copyValue)),
        frozen: true,
        refreshes: false,
        deleted: this.parts.deleted && new Set(),
      }),
    ) as Result;
  }
}

export function isSameTenant(a: Tenant | undefined, b: Tenant | undefined): boolean {
  return a && b ? isSameValue(a.value, b.value) : a === b;
}

function layoutKey({ variants, token, joined, later }: EntityLayout): unknown {
  const classes = variants.map(({ mapper, positions }) => [identityOf(mapper), positions]);
  return [
    classes,
    token,
    joined.map(({ relationship, layout }) => [relationship.subject, layoutKey(layout)]),
    later.map(({ relationship }) => relationship.subject),
  ];
}

/** Equal for two shapes that read rows alike. */
export function shapeKey({ keys, items, slice, cursor }: Shape): string {
  return JSON.stringify([
    keys,
    items.map((item) => (typeof item === 'number' ? item : layoutKey(item))),
    slice,
    cursor,
  ]);
}

/** Appends the rows of several results, in the order given. Nothing is sorted, limited or aggregated again. */
export function mergeResults(results: readonly Result[]): Result {
  if (!Array.isArray(results) || results.length === 0 || !results.every((result) => result instanceof Result)) {
    throw new InvalidStatementError("mergeResults() takes a list of one or more results of a hook's next().");
  }
  const all: ResultParts[] = results.map((result) => result.parts);
  const [first] = all;
  if (!all.every(({ tenant }) => isSameTenant(tenant, first.tenant)))
    throw new TenantViolationError(
      'mergeResults() was given results of different tenants. Put the tenant into the key of the cache.',
    );
  if (!all.every(({ shape, cluster }) => cluster === first.cluster && shapeKey(shape) === shapeKey(first.shape))) {
    throw new InvalidStatementError(
      'mergeResults() was given results that select different things. Merge only results of one selection.',
    );
  }
  const own = (parts: ResultParts, rows: readonly Row[]) =>
    rows.map((row) => (parts.frozen ? row.map(copyValue) : row));
  async function* inTurn(): AsyncGenerator<Row[]> {
    for (const result of results) for await (const batch of result.batches()) yield own(result.parts, batch);
  }
  const isWrite = all.some(({ rowCount }) => rowCount !== undefined);
  return new Result({
    ...first,
    data: all.every(({ data }) => Array.isArray(data))
      ? results.flatMap((result) => own(result.parts, result.data))
      : inTurn(),
    rowCount: isWrite ? results.reduce((sum, result) => sum + result.rowCount, 0) : undefined,
    shards: results.flatMap((result) => result.shards),
    token: all.every(({ token }) => token === first.token) ? first.token : undefined,
    frozen: false,
    placement: all.reduce(
      (oldest, { placement }) => (placement.version < oldest.version ? placement : oldest),
      first.placement,
    ),
  });
}
