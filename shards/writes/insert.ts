import { InvalidStatementError, InvalidValueError, RoutingError } from '../../lib/errors.js';
import { fanOut } from '../../lib/fan-out.js';
import type { Mapper } from '../../lib/mapping/mapper.js';
import { EntityRef } from '../../lib/mapping/refs.js';
import { ObjectState } from '../../lib/objects/state.js';
import { resolveSelect, type Setting } from '../../lib/query/resolve/select.js';
import {
  type ResolvedConflict,
  type ResolvedReturning,
  resolveConflict,
  resolveReturning,
} from '../../lib/query/resolve/writes.js';
import type { InsertSpec } from '../../lib/query/spec.js';
import { readRow } from '../../lib/query/writes.js';
import type { ShardLink, Synchronize } from '../../lib/session/backend.js';
import type { Effects } from '../../lib/session/effects.js';
import { fillDefaults, lostParent } from '../../lib/session/flush/new-values.js';
import { readByKeys } from '../../lib/session/read-back.js';
import { insertCopies, insertRows } from '../../lib/session/row-inserts.js';
import { columnOf, keyColumns, newSource, numbered, tableFrom } from '../../lib/sql/nodes.js';
import type { TableFrom } from '../../lib/sql/tree.js';
import { contains } from '../../lib/sql/walk.js';
import { append, groupBy } from '../../lib/support.js';
import { keyAt, keyOfValues } from '../../lib/values/keys.js';
import type { Row } from '../../lib/values/types.js';
import type { Outcome } from '../../strategies/job.js';
import { selectReturned } from '../../strategies/preselect.js';
import { upsert } from '../../strategies/upsert.js';
import type { Reads } from '../reads.js';
import { checkReturning, summarize, type Written } from './change.js';
import { checkSharedWrite, sharedShards, type WriteContext } from './context.js';
import { beginWrites, locateWrites } from './placement.js';
import { checkConflictClause, checkConflictingRows } from './upsert-checks.js';

/** A bulk insert or upsert: its rows are placed as objects are, and split by shard. */
export class BulkInsert {
  readonly returning: ResolvedReturning | undefined;
  readonly #context: WriteContext;
  readonly #reads: Reads;
  readonly #spec: InsertSpec;
  readonly #setting: Setting;
  readonly #into: TableFrom;
  readonly #conflict: ResolvedConflict | undefined;

  constructor(context: WriteContext, reads: Reads, spec: InsertSpec, setting: Setting) {
    const { mapper } = spec.target;
    setting.hierarchies.require(mapper);
    checkSharedWrite(context, mapper);
    this.#context = context;
    this.#reads = reads;
    this.#spec = spec;
    this.#setting = setting;
    this.#into = tableFrom(mapper.root.table);
    this.#conflict = spec.conflict && resolveConflict(spec, spec.conflict, this.#into, setting);
    this.returning = resolveReturning(spec, this.#into, setting);
    if (this.#conflict) checkConflictClause(context, mapper, this.#conflict);
    checkReturning(this.returning, reads);
  }

  async #givenRows(): Promise<readonly Row[]> {
    const { rows, select, target, options } = this.#spec;
    if (rows) return rows.map((row) => row.slice());
    if (!select) throw new InvalidStatementError(`insert(${target.mapper.name}) has no rows. Call values().`);
    const { keys, items } = select.selection;
    if (!keys || items.some((item) => item instanceof EntityRef)) {
      throw new InvalidStatementError(
        `The select of an insert gives a record whose keys are fields of ${target.mapper.name}: select({ name: X.c.name }).`,
      );
    }
    for (const key of keys) target.mapper.field(key);
    const { query, shape } = resolveSelect({ ...select, options: [...select.options, ...options] }, this.#setting);
    const read = await this.#reads.all(query);
    return read.rows.map((row) =>
      readRow(target.mapper, Object.fromEntries(keys.map((key, i) => [key, row[shape.items[i] as number]]))),
    );
  }

  /** The discriminator says which class a row is, and so which tables it goes into. */
  #stateOf(values: Row): ObjectState {
    let { mapper } = this.#spec.target;
    const { discriminator } = mapper;
    if (discriminator) {
      const identity = values[discriminator.index] ?? mapper.identity;
      const family = this.#context.backend.catalog.family(mapper);
      const named =
        family.find((member) => member.identity === identity) ??
        (family.length === 1 && mapper.identity === undefined ? mapper : undefined);
      if (!named)
        throw new InvalidValueError(
          `${discriminator.subject} must be the identity of ${mapper.name} or of one of its subentities.`,
        );
      values[discriminator.index] = identity;
      mapper = named;
    }
    while (values.length < mapper.fields.length) values.push(undefined);
    const state = new ObjectState(mapper, values, 'pending');
    fillDefaults(state);
    return state;
  }

  async run(namedShard: string | undefined, synchronize: Synchronize, effects: Effects): Promise<Written> {
    const context = this.#context;
    const { router, backend } = context;
    const { mapper } = this.#spec.target;
    const conflict = this.#conflict;
    if (!mapper.isSharded) sharedShards(context, mapper, namedShard);
    const states = (await this.#givenRows()).map((values) => this.#stateOf(values));
    const writes = { inserts: states, updates: [], deletes: [] };
    const locator = await locateWrites(context, writes);
    if (namedShard !== undefined && mapper.isSharded && states.some(({ token }) => token !== namedShard)) {
      throw new RoutingError(
        `A new ${mapper.name} belongs on another shard than '${namedShard}'. Leave out the shard: an insert is routed by its rows.`,
        { shard: namedShard },
      );
    }
    const linksFor = await beginWrites(
      context,
      writes,
      conflict && !conflict.fields.some((field) => field === mapper.shardKey),
    );
    for (const { values } of states) {
      const unset = mapper.primaryKey.find(({ index, column }) => values[index] === undefined && !column.serial);
      if (unset) throw lostParent({ fields: [unset] });
    }
    if (conflict) await checkConflictingRows(context, mapper, conflict, states, locator);

    const groups = [...groupBy(states, (state) => state.token).values()];
    const parts = await fanOut(groups, backend.concurrency, async (group) => {
      const links = linksFor(group[0]);
      const outcome = { rowCount: 0, sync: 'none' as Outcome['sync'], rows: [] as Row[] };
      for (const [member, same] of groupBy(group, (state) => state.mapper)) {
        const rows = same.map((state) => state.values);
        const done = conflict
          ? await this.#upsert(links, member, rows, conflict, synchronize, effects)
          : await this.#insert(links, member, rows);
        outcome.rowCount += done.rowCount;
        if (done.sync !== 'none') outcome.sync = done.sync;
        append(outcome.rows, done.rows);
      }
      return links.map(({ id }, i) => ({
        ...outcome,
        sync: i === 0 ? outcome.sync : 'none',
        shard: router.member(id, 'A row'),
      }));
    });
    const rows = states.map((state) => state.values);
    if (rows.length > 0) effects.touches.push({ mapper, kind: 'insert', rows, synchronized: synchronize !== false });
    if (conflict?.changes.length)
      effects.touches.push({
        mapper,
        kind: 'update',
        fields: conflict.changes.map(({ field }) => field),
        synchronized: synchronize !== false,
      });
    const written = summarize(parts.flat(), context, mapper.isReplicated);
    return conflict || !this.returning ? written : { ...written, rows: this.#inGivenOrder(states, written.rows) };
  }

  /** Each returned row ends in its key and shard, by which it is matched to the row that was given. */
  #inGivenOrder(states: readonly ObjectState[], rows: readonly Row[]): Row[] {
    const { keyIndexes } = this.#spec.target.mapper;
    const byKey = new Map(rows.map((row) => [keyOfValues(row.splice(-keyIndexes.length - 1)), row]));
    return states.flatMap(({ values, token }) =>
      [byKey.get(keyOfValues([...keyIndexes.map((index) => values[index]), token]))].filter((row) => row !== undefined),
    );
  }

  async #insert(links: readonly ShardLink[], mapper: Mapper, rows: readonly Row[]): Promise<Outcome> {
    const [link] = links;
    const into = this.#into;
    const select = this.returning?.select;
    const exprs = select && [...select.columns.map(({ expr }) => expr), ...keyColumns(into)];
    const isDirect =
      link.dialect.capabilities.returning.insert &&
      select?.from?.kind === 'table' &&
      !contains(select, (node) => node.kind === 'subquery');
    const { rowCount, returned } = await insertCopies(links, mapper, rows, {
      wants: select ? 'keys' : 'nothing',
      clauses: { into, returning: isDirect ? exprs : undefined },
    });
    if (select && exprs && !isDirect) {
      const keys = rows.map((row) => mapper.keyIndexes.map((index) => row[index]));
      append(returned, await selectReturned(link, { ...select, columns: numbered(exprs) }, into, keys));
    }
    return { rowCount, sync: 'none', rows: returned.map((row) => [...row, link.id]) };
  }

  async #upsert(
    links: readonly ShardLink[],
    mapper: Mapper,
    rows: readonly Row[],
    conflict: ResolvedConflict,
    synchronize: Synchronize,
    effects: Effects,
  ): Promise<Outcome> {
    const { backend, objects } = this.#context;
    const [link, ...copies] = links;
    const statement = { mapper, into: this.#into, conflict, returning: this.returning, wantsKeys: copies.length > 0 };
    const outcome = await upsert({ backend, objects, effects, link }, statement, rows, synchronize);
    if (copies.length === 0 || outcome.keys.length === 0) return outcome;
    // The other copies are given the rows as they have turned out, so that none can come out differently.
    const fields = mapper.fields.filter((field) => !field.spec.computed);
    const stored = [...(await readByKeys(link, mapper, mapper.fields, outcome.keys)).values()];
    const positions = new Map(outcome.keys.map((key, i) => [keyOfValues(key), i]));
    stored.sort(
      (a, b) => (positions.get(keyAt(a, mapper.keyIndexes)) ?? 0) - (positions.get(keyAt(b, mapper.keyIndexes)) ?? 0),
    );
    const incoming = { source: newSource('incoming') };
    const set = fields
      .filter((field) => !field.spec.primaryKey)
      .map(({ column }) => ({ column, value: columnOf(incoming, column) }));
    const clauses = {
      into: this.#into,
      conflict: { target: this.#into.table.primaryKey, incoming: incoming.source, set, where: undefined },
    };
    for (const copy of copies) await insertRows(copy, mapper, stored, { wants: 'nothing', clauses });
    return outcome;
  }
}
