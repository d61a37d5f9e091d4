import { isDeepStrictEqual } from 'node:util';
import { resolveSelect, type Setting } from '../../lib/query/resolve/select.js';
import type { Shape } from '../../lib/query/shape.js';
import type { SelectSpec } from '../../lib/query/spec.js';
import { Blank, fillBlanks } from '../../lib/sql/blank.js';
import { TRUE } from '../../lib/sql/nodes.js';
import type { Query } from '../../lib/sql/tree.js';
import { rewrite } from '../../lib/sql/walk.js';
import { keysOf } from '../moves/reach.js';
import { isBeyond } from '../planner/abilities.js';
import type { Prepared } from '../prepared.js';
import { type Inventory, inventoryOf } from '../routing/constraints.js';
import type { Shard } from '../shard.js';
import { Forms, withBlanks } from './forms.js';

const RANGES = ['lt', 'lte', 'gt', 'gte'];
/** A tenant's selects have forms of their own, and a number tells them apart without building a text. */
const TENANTS_PURPOSES = { query: 1, stream: 2, relationship: 3, cascade: 4, columns: 5 };

/** The blanks whose values are the shard keys of all the rows that matter, if there are such. */
function keyBlanksOf(query: Query): Blank[] | undefined {
  // Routing would compare the ends of a range, and a blank has no value yet.
  const unknown = { ...TRUE, kind: 'parameter' as const, index: 0 };
  const withoutRanges = rewrite(query, {
    expr: (node) => (node.kind === 'call' && RANGES.includes(node.op) ? unknown : undefined),
  });
  try {
    const keys = keysOf(withoutRanges);
    return keys?.length && keys.every((key) => key instanceof Blank) ? keys : undefined;
  } catch {
    // A key is compared with a value of another type, which routing must convert.
    return undefined;
  }
}

/** A select that has been resolved once, and is compiled once for each shard. */
export class Template {
  readonly shape: Shape;
  readonly inventory: Inventory;
  readonly keys: readonly Blank[] | undefined;
  readonly #query: Query;
  readonly #compiled = new Map<Shard, Prepared | null>();

  constructor(spec: SelectSpec, setting: Setting, valueCount: number) {
    const tenant = setting.tenant && { ...setting.tenant, value: new Blank(valueCount) };
    const { query, shape } = resolveSelect(withBlanks(spec), { ...setting, tenant });
    this.#query = query;
    this.shape = shape;
    this.inventory = inventoryOf(query);
    this.keys = tenant ? undefined : keyBlanksOf(query);
  }

  /** Undefined where the shard cannot run it whole. The first use must give exactly what compiling anew does. */
  fill(
    shard: Shard,
    values: readonly unknown[],
    spec: SelectSpec,
    setting: Setting,
    isBare: boolean,
  ): Prepared | undefined {
    let compiled = this.#compiled.get(shard);
    if (compiled === undefined) {
      const { query } = resolveSelect(spec, setting);
      compiled = isBeyond(query, shard.dialect.capabilities)
        ? null
        : this.#compile(shard, values, shard.prepare(query));
      this.#compiled.set(shard, compiled);
    }
    if (!compiled) return undefined;
    const { sql, kind, bigIntegers } = compiled;
    const finish = (isBare && compiled.finishBare) || compiled.finish;
    return { sql: { ...sql, params: fillBlanks(sql.params, values) }, kind, bigIntegers, finish };
  }

  #compile(shard: Shard, values: readonly unknown[], { sql: expected }: Prepared): Prepared | null {
    try {
      const prepared = shard.prepare(this.#query);
      return prepared.sql.sql === expected.sql &&
        isDeepStrictEqual(fillBlanks(prepared.sql.params, values), expected.params)
        ? prepared
        : null;
    } catch {
      // The dialect needed a value itself.
      return null;
    }
  }
}

/** A cluster's templates. One is made when its form comes a second time. */
export class Templates {
  readonly #forms = new Forms<Template | 'seen'>();

  find(spec: SelectSpec, setting: Setting): { template: Template; values: readonly unknown[] } | undefined {
    const { tenant, purpose = 'query' } = setting;
    const step = this.#forms.find(spec, tenant ? TENANTS_PURPOSES[purpose] : purpose);
    if (!step) return undefined;
    if (step.kept === undefined) {
      step.kept = 'seen';
      return undefined;
    }
    const { values } = this.#forms;
    if (step.kept === 'seen') step.kept = new Template(spec, setting, values.length);
    if (tenant) values.push(tenant.value);
    return { template: step.kept, values };
  }
}
