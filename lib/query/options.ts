import { InvalidStatementError, InvalidValueError } from '../errors.js';
import type { AnyEntity, EntitySource } from '../mapping/entity-types.js';
import type { Mapper } from '../mapping/mapper.js';
import type { Field } from '../mapping/model.js';
import { type EntityRef, entityRefOf, fieldRefOf, RelationshipAttribute } from '../mapping/refs.js';
import type { Condition } from '../sql/expression.js';
import { condition, type Typed } from '../sql/operands.js';
import type { Expr } from '../sql/tree.js';
import { checkOptions } from '../support.js';
import { describeValue } from '../values/accept.js';

declare const option: unique symbol;

/** Something to pass to a statement's `options`. */
export abstract class StatementOption {
  declare readonly [option]: true;
}

export function readOptions(options: readonly unknown[]): readonly StatementOption[] {
  for (const given of options) {
    if (!(given instanceof StatementOption)) {
      throw new InvalidStatementError(
        `options() takes the results of selectinLoad(), onShard(), withLoaderCriteria() and the like, but got ${describeValue(given)}.`,
      );
    }
  }
  return options as readonly StatementOption[];
}

export class ShardOption extends StatementOption {
  readonly shard: string;

  constructor(shard: string) {
    super();
    this.shard = shard;
  }
}

/** Reads sharded entities from this shard only, in the statement and in later loads from its objects. */
export function onShard(shard: string): StatementOption {
  if (typeof shard !== 'string')
    throw new InvalidValueError(`onShard() takes a shard's id, but got ${describeValue(shard)}.`);
  return new ShardOption(shard);
}

export function shardOf(options: readonly StatementOption[]): string | undefined {
  return options.findLast((given) => given instanceof ShardOption)?.shard;
}

export type LoadStrategy = 'selectin' | 'joined' | 'contains';

export class LoadOption extends StatementOption {
  readonly strategy: LoadStrategy;
  readonly path: readonly RelationshipAttribute[];
  /** It is the rest of a longer path, so it starts at whichever entity fits. */
  readonly isContinuation: boolean;

  constructor(strategy: LoadStrategy, path: readonly RelationshipAttribute[], isContinuation = false) {
    super();
    this.strategy = strategy;
    this.path = path;
    this.isContinuation = isContinuation;
  }
}

type Path = readonly [RelationshipAttribute, ...RelationshipAttribute[]];

function loadOption(strategy: LoadStrategy, subject: string, path: readonly unknown[]): StatementOption {
  if (path.length === 0 || !path.every((step) => step instanceof RelationshipAttribute)) {
    throw new InvalidStatementError(
      `${subject} takes a path of relationships, such as Customer.c.invoices, Invoice.c.lines.`,
    );
  }
  path.reduce((before, step) => {
    const { target, subject: name } = before.relationship;
    if (!step.owner.mapper.overlaps(target))
      throw new InvalidStatementError(
        `In ${subject}, ${name} leads to ${target.name}, but the next step starts at ${step.owner.name}.`,
      );
    return step;
  });
  return new LoadOption(strategy, path);
}

/** Loads each relationship of a path with one more query for each shard. */
export const selectinLoad = (...path: Path): StatementOption => loadOption('selectin', 'selectinLoad()', path);

/** Loads each relationship of a path with a left join of its own. A limit still counts parents. */
export const joinedLoad = (...path: Path): StatementOption => loadOption('joined', 'joinedLoad()', path);

/** Fills each relationship of a path from a join that the statement already has, filters and all. */
export const containsEager = (...path: Path): StatementOption => loadOption('contains', 'containsEager()', path);

export class UndeferOption extends StatementOption {
  readonly fields: readonly Field[];

  constructor(fields: readonly Field[]) {
    super();
    this.fields = fields;
  }
}

/** Loads deferred columns with the query. An entity stands for all of its own. */
export function undefer(...columns: readonly (Typed | EntitySource)[]): StatementOption {
  return new UndeferOption(
    columns.flatMap((column) => {
      const fields = entityRefOf(column)?.mapper.fields ?? fieldRefOf(column)?.field;
      if (!fields)
        throw new InvalidStatementError(`undefer() takes columns or entities, but got ${describeValue(column)}.`);
      return fields;
    }),
  );
}

/** Options of `withLoaderCriteria`. */
export interface CriteriaOptions {
  /** Also applies to the entity's aliases. The default is true. */
  readonly includeAliases?: boolean;
  /** Also applies when the returned objects load their relationships. The default is true. */
  readonly propagateToLoaders?: boolean;
  /** Applies only when relationships are loaded, not to the statement's own tables. */
  readonly loaderOnly?: boolean;
}

export class CriteriaOption extends StatementOption {
  readonly targets: readonly Mapper[];
  readonly conditionFor: (ref: EntityRef) => Expr;
  readonly settings: Required<CriteriaOptions>;

  constructor(targets: readonly Mapper[], conditionFor: (ref: EntityRef) => Expr, settings: Required<CriteriaOptions>) {
    super();
    this.targets = targets;
    this.conditionFor = conditionFor;
    this.settings = settings;
  }
}

/** Adds a condition to every occurrence of an entity or its subclasses. A function is given the entity or alias. */
export function withLoaderCriteria<E extends AnyEntity>(
  target: E | readonly E[],
  criteria: Condition | ((occurrence: { readonly c: E['c'] }) => Condition),
  options: CriteriaOptions = {},
): StatementOption {
  const subject = 'withLoaderCriteria()';
  checkOptions(options, ['includeAliases', 'propagateToLoaders', 'loaderOnly'], subject, InvalidValueError);
  const targets = [target].flat().map((entity) => {
    const ref = entityRefOf(entity);
    if (!ref || ref.alias)
      throw new InvalidStatementError(
        `${subject} takes an entity or a list of entities, but got ${ref ? 'an alias' : describeValue(entity)}.`,
      );
    return ref.mapper;
  });
  if (typeof criteria !== 'function' && targets.length > 1)
    throw new InvalidStatementError(`With several entities, ${subject} takes a function: (x) => x.c.hidden.eq(false).`);
  const fixed = typeof criteria === 'function' ? undefined : condition(criteria, subject);
  const conditionFor = (ref: EntityRef) =>
    fixed ?? condition((criteria as (occurrence: unknown) => unknown)(ref.source), subject);
  const { includeAliases = true, propagateToLoaders = true, loaderOnly = false } = options;
  return new CriteriaOption(targets, conditionFor, { includeAliases, propagateToLoaders, loaderOnly });
}

/** The options that objects take along to their later loads. */
export function lastingOptions(options: readonly StatementOption[]): readonly StatementOption[] | undefined {
  const lasting = options.filter(
    (given) => given instanceof ShardOption || (given instanceof CriteriaOption && given.settings.propagateToLoaders),
  );
  return lasting.length > 0 ? lasting : undefined;
}
