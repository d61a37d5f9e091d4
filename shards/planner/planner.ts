import QuickLRU from 'quick-lru';
import { fingerprint } from '../../lib/sql/fingerprint.js';
import { conjuncts, outputsOf } from '../../lib/sql/nodes.js';
import type { Expr, Query, SelectNode, SetNode, SubqueryNode } from '../../lib/sql/tree.js';
import { freeSources, isSliced, Walker } from '../../lib/sql/walk.js';
import { getOrCreate } from '../../lib/support.js';
import { UNKNOWN } from '../../lib/values/types.js';
import type { Operator } from '../operators/operator.js';
import { scan, wholeOr } from '../operators/scan.js';
import { concatenate, distinct, restrict } from '../operators/sets.js';
import { type Feed, feeding } from '../operators/subqueries.js';
import { inventoryOf } from '../routing/constraints.js';
import { Lineage } from '../routing/lineage.js';
import { type Abilities, isBeyond } from './abilities.js';
import { correlate, onlyWhatCounts } from './correlation.js';
import { Places, withoutValues } from './parameters.js';
import { SelectPlanner } from './select.js';
import { opaqueFragments, Spreads } from './spread.js';
import { type Planner, refusal, requireMergeable } from './stage.js';

/** What a cluster's plans depend on. It is the same for every statement. */
export interface PlanSettings {
  /** What all of its engines can do. */
  readonly abilities: Abilities;
  readonly trustsKeys: boolean;
}

/** Turns a query that no single shard can answer into a tree of operators. */
export class QueryPlanner implements Planner {
  readonly places: Places;
  readonly #settings: PlanSettings;

  constructor(settings: PlanSettings, valueCount: number) {
    this.#settings = settings;
    this.places = new Places(valueCount);
  }

  spreadsOf(query: Query): Spreads {
    return new Spreads(new Lineage(query, this.#settings.trustsKeys), this.#settings.abilities);
  }

  plan(query: Query): Operator {
    return wholeOr(query, () => this.split(query));
  }

  correlate(subquery: SubqueryNode, outer: readonly Expr[]): ReturnType<Planner['correlate']> {
    return correlate(subquery, outer, this);
  }

  split(query: Query): Operator {
    if (query.kind === 'raw')
      throw refusal('is raw SQL, whose results cannot be merged', 'Name its shard with the option shard');
    if (query.kind === 'set') return this.#setOperation(query);
    const { select, feeds } = this.takeFeeds(query);
    return feeds.length > 0 ? feeding(feeds, this.plan(select)) : new SelectPlanner(select, this).plan();
  }

  /** Replaces the subqueries that stand alone, and that the shards cannot answer for themselves, by places for their results. */
  takeFeeds(query: SelectNode, onEveryShard = false): { select: SelectNode; feeds: Feed[] } {
    const spreads = this.spreadsOf(query);
    const terms = conjuncts(query.where);
    const from = spreads.ofFrom(query.from, terms);
    const feeds: Feed[] = [];
    const known = new Map<string, Expr>();
    const staysOnShards = (node: SubqueryNode) => {
      const { sharded, hasHomeTable } = inventoryOf(node.query);
      if (sharded.length === 0 && !hasHomeTable) return !isBeyond(node, this.#settings.abilities);
      return (
        !onEveryShard &&
        (terms.includes(node) ? spreads.withConditions(from, [node]) : spreads.withValues(from, [node])) !== undefined
      );
    };
    const walker: Walker = new Walker({
      from: (item) => (item.kind === 'derived' ? item : undefined),
      expr: (node) => {
        if (node.kind !== 'subquery') return undefined;
        if (staysOnShards(node)) return node;
        if (freeSources(node.query).size > 0) return undefined;
        const result = getOrCreate(known, `${node.mode} ${fingerprint(node.query)}`, () => {
          const place = this.places.add(node.mode === 'in' ? UNKNOWN : node.type);
          feeds.push({ place: place.index, mode: node.mode, plan: this.plan(onlyWhatCounts(node)) });
          return place;
        });
        if (node.mode !== 'in' || result.kind !== 'parameter') return result;
        const types = outputsOf(node.query).map(({ type }) => type);
        requireMergeable(
          types.filter(({ name }) => name === 'unknown'),
          'compares with',
        );
        return { kind: 'inList', type: node.type, args: node.args.map(walker.expr), types, list: result };
      },
    });
    return { select: walker.select(query), feeds };
  }

  #setOperation(query: SetNode): Operator {
    const { op, branches } = query;
    if (this.spreadsOf(query).ofQuery(query)) return scan(query);
    if (op === 'unionAll') return concatenate(branches.map((branch) => this.plan(branch)));
    requireMergeable(
      outputsOf(query).map(({ type }) => type),
      'removes duplicates of',
    );
    // Each shard sends a row only once.
    const thinned = (branch: Query) =>
      branch.kind === 'select' && !isSliced(branch) && !branch.lock && opaqueFragments(branch).length === 0
        ? { ...branch, distinct: true, orderBy: [] }
        : branch;
    const plans = branches.map((branch) => this.plan(thinned(branch)));
    return distinct(op === 'union' ? concatenate(plans) : plans.reduce((kept, other) => restrict(op, kept, other)));
  }
}

/** A cluster's plans, by the shape of their statements. */
export class Plans {
  readonly settings: PlanSettings;
  readonly #cache = new QuickLRU<string, Operator>({ maxSize: 500 });

  constructor(settings: PlanSettings) {
    this.settings = settings;
  }

  planFor(query: Query): { plan: Operator; values: unknown[] } {
    const { template, values } = withoutValues(query);
    return {
      values,
      plan: getOrCreate(this.#cache, fingerprint(template), () =>
        new QueryPlanner(this.settings, values.length).split(template),
      ),
    };
  }
}
