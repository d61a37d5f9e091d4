// Random statements of every shape that the builder has.
import * as api from 'shardwise';
import { COLUMNS, ENTITIES, FOREIGN_KEYS, VALUES } from './model.js';

const { and, or, not, select, cast, literal } = api;

const TYPES = {
  int: api.integer(),
  big: api.bigint(),
  dec: api.decimal(12, 2),
  real: api.real(),
  text: api.text(),
  bool: api.boolean(),
  time: api.timestamp(),
  date: api.date(),
  uuid: api.uuid(),
  bytes: api.bytes(),
};
const COMMON = [
  'int',
  'int',
  'int',
  'text',
  'text',
  'dec',
  'dec',
  'bool',
  'big',
  'real',
  'time',
  'date',
  'uuid',
  'bytes',
];
const PATTERNS = ['a%', '%a', '_', '%', 'a_', 'A%', '%é%', '%\\%', '!', '__', '%😀'];

export function tableSource(entity, source = api.aliased(entity)) {
  return {
    entity,
    source,
    columns: Object.entries(COLUMNS.get(entity)).map(([key, type]) => ({ key, type, expr: source.c[key], entity })),
  };
}

export class Generator {
  #dice;
  #selects;

  /** `selects` bounds how many selects one statement holds. */
  constructor(dice, selects = 4) {
    this.#dice = dice;
    this.#selects = selects;
  }

  #mayNest(scope) {
    return this.#selects > 0 && !scope.isFlat;
  }

  #column(scope, type) {
    const own = scope.columns.filter((column) => column.type === type);
    const outer = (scope.outer ?? []).filter((column) => column.type === type);
    const from = outer.length > 0 && this.#dice.chance(0.15) ? outer : own;
    return from.length > 0 ? this.#dice.pick(from).expr : literal(this.#dice.pick(VALUES[type]), TYPES[type]);
  }

  #type(scope) {
    const present = COMMON.filter((type) => scope.columns.some((column) => column.type === type));
    return this.#dice.pick(present.length > 0 ? present : ['int']);
  }

  value(scope, type, depth = 2) {
    const dice = this.#dice;
    if (depth === 0) return this.#column(scope, type);
    const sub = (of = type) => this.value(scope, of, depth - 1);
    const operand = () => (dice.chance(0.5) ? sub() : dice.pick(VALUES[type]));
    const json = scope.columns.find((column) => column.type === 'json');
    const special = {
      int: [
        () => sub()[dice.pick(['plus', 'minus', 'times', 'intDiv', 'mod'])](operand()),
        () => api.abs(sub()),
        () => api.length(sub('text')),
        () => cast(sub(dice.pick(['real', 'bool', 'text'])), TYPES.int),
        () =>
          json ? cast(dice.pick([json.expr.at('n'), json.expr.at('list', 0), json.expr.at(0)]), TYPES.int) : sub(),
      ],
      big: [() => sub()[dice.pick(['plus', 'minus', 'mod', 'intDiv'])](sub('int'))],
      dec: [
        () => sub()[dice.pick(['plus', 'minus', 'mod'])](operand()),
        () => sub().times(dice.chance(0.5) ? sub('int') : dice.pick(VALUES.dec)),
        () => cast(sub().div(sub('int')), TYPES.dec),
        () => cast(sub(dice.pick(['dec', 'int', 'real', 'text'])), api.decimal(12, 1)),
        () => api.abs(sub()),
      ],
      real: [
        () => sub()[dice.pick(['plus', 'minus'])](operand()),
        () => sub('int').div(dice.pick([2, 4, 0, -8])),
        () => (json ? cast(json.expr.at('n'), TYPES.real) : sub()),
      ],
      text: [
        () => dice.pick([api.lower, api.upper])(sub()),
        () => sub().concat(operand()),
        () => cast(sub(dice.pick(['int', 'dec', 'bool', 'time', 'date', 'uuid'])), TYPES.text),
        () => (json ? cast(json.expr.at('s'), TYPES.text) : sub()),
      ],
      bool: [() => this.condition(scope, depth - 1), () => (json ? cast(json.expr.at('ok'), TYPES.bool) : sub())],
      date: [() => cast(sub('time'), TYPES.date)],
      time: [() => cast(sub('date'), TYPES.time)],
    }[type];
    return dice.weighted([
      [10, () => this.#column(scope, type)],
      [special ? 4 : 0, () => dice.pick(special)()],
      [1, () => api.coalesce(sub(), operand())],
      [1, () => api.caseWhen([[this.condition(scope, depth - 1), sub()]], dice.chance(0.3) ? null : operand())],
      [this.#mayNest(scope) ? 1 : 0, () => this.#scalar(scope, type)],
    ]);
  }

  condition(scope, depth = 2) {
    const dice = this.#dice;
    const type = this.#type(scope);
    const side = (of = type) => this.value(scope, of, Math.max(0, depth - 1));
    const compare = () => dice.pick(['eq', 'eq', 'ne', 'lt', 'lte', 'gt', 'gte']);
    const list = (of) => dice.times(0, 4, () => (dice.chance(0.08) ? null : dice.pick(VALUES[of])));
    const membership = () => dice.pick(['in', 'in', 'notIn']);
    const tenant = scope.columns.find((column) => column.key === 'tenant');
    const numeric = ['int', 'dec', 'big'];
    const nests = depth > 0 && this.#mayNest(scope);
    return dice.weighted([
      [5, () => side()[compare()](dice.pick(VALUES[type]))],
      [3, () => side()[compare()](side(numeric.includes(type) ? dice.pick(numeric) : type))],
      [
        tenant ? 3 : 0,
        () =>
          dice.chance(0.6) ? tenant.expr[compare()](dice.pick(VALUES.int)) : tenant.expr[membership()](list('int')),
      ],
      [2, () => side()[dice.pick(['isNull', 'isNotNull'])]()],
      [2, () => side()[membership()](list(type))],
      [1, () => side().between(dice.pick(VALUES[type]), side())],
      [
        1,
        () =>
          api.tuple(side('int'), side())[membership()](list('int').map((first) => [first, dice.pick(VALUES[type])])),
      ],
      [1, () => side('text')[dice.pick(['like', 'ilike'])](dice.chance(0.8) ? dice.pick(PATTERNS) : side('text'))],
      [
        1,
        () =>
          side('text')[dice.pick(['startsWith', 'endsWith', 'contains'])](
            dice.chance(0.7) ? dice.pick(VALUES.text) : side('text'),
          ),
      ],
      [
        depth > 0 ? 4 : 0,
        () => dice.pick([and, or, or])(this.condition(scope, depth - 1), this.condition(scope, depth - 1)),
      ],
      [depth > 0 ? 2 : 0, () => not(this.condition(scope, depth - 1))],
      [nests ? 3 : 0, () => api.exists(this.query({ outer: scope }).statement)],
      [nests ? 3 : 0, () => side()[membership()](this.query({ outer: scope, types: [type] }).statement)],
      [
        nests ? 0.5 : 0,
        () =>
          api.tuple(side('int'), side())[membership()](this.query({ outer: scope, types: ['int', type] }).statement),
      ],
      [nests && tenant ? 1 : 0, () => this.#keyMembership(scope)[dice.pick(['in', 'notIn'])]()],
    ]);
  }

  /** IN along a foreign key, which can stay on the shards. */
  #keyMembership(scope) {
    const pairs = FOREIGN_KEYS.flatMap(([a, x, b, y]) => [
      [a, x, b, y],
      [b, y, a, x],
    ]).flatMap(([near, x, far, y]) =>
      scope.columns.filter((column) => column.entity === near && column.key === x).map((column) => [column, far, y]),
    );
    const [column, far, key] = this.#dice.pick(pairs);
    const inner = tableSource(far);
    this.#selects--;
    const members = select(inner.source.c[key]).where(this.condition({ columns: inner.columns }, 1));
    return { in: () => column.expr.in(members), notIn: () => column.expr.notIn(members) };
  }

  #scalar(scope, type) {
    return this.query({ outer: scope, types: [type], isSingle: true }).statement.scalar();
  }

  #source() {
    const dice = this.#dice;
    if (this.#selects <= 0 || !dice.chance(0.2)) return tableSource(dice.pick([...ENTITIES.slice(2), ...ENTITIES]));
    const { statement, outputs } = this.query({});
    const source = dice.chance(0.25) ? statement.cte() : statement.subquery();
    return { source, columns: outputs.map((output, i) => ({ ...output, expr: source.c[`v${i}`] })) };
  }

  /** An equality between two sets of columns: along a foreign key if it can, or between any two of one type. */
  #link(near, far) {
    const dice = this.#dice;
    const is = (entity, key) => (column) => column.entity === entity && column.key === key;
    const along = FOREIGN_KEYS.flatMap(([a, x, b, y]) => [
      [is(a, x), is(b, y)],
      [is(b, y), is(a, x)],
    ]).flatMap(([isNear, isFar]) =>
      near.filter(isNear).flatMap((left) => far.filter(isFar).map((right) => [left, right])),
    );
    const any = near.flatMap((left) =>
      far.filter((right) => right.type === left.type && left.type !== 'json').map((right) => [left, right]),
    );
    if (any.length === 0) return this.condition({ columns: [...near, ...far], isFlat: true }, 1);
    const [left, right] = dice.pick(along.length > 0 && !dice.chance(0.25) ? along : any);
    return left.expr[dice.chance(0.07) ? 'lt' : 'eq'](right.expr);
  }

  #aggregate(scope, type) {
    const dice = this.#dice;
    const own = { columns: scope.columns, isFlat: true };
    const column = (of) =>
      scope.columns.some((candidate) => candidate.type === of)
        ? this.value(own, of, dice.int(0, 1))
        : literal(dice.pick(VALUES[of]), TYPES[of]);
    const distinct = () => ({ distinct: !scope.isWindow && dice.chance(0.25) });
    return dice.weighted([
      [type === 'int' ? 3 : 0, () => api.count()],
      [type === 'int' ? 3 : 0, () => api.count(column(this.#type(scope)), distinct())],
      [['int', 'dec', 'big'].includes(type) ? 4 : 0, () => api.sum(column(type), distinct())],
      [type === 'real' && scope.isTop ? 4 : 0, () => api.avg(column(dice.pick(['int', 'dec'])), distinct())],
      [2, () => dice.pick([api.min, api.max])(column(type))],
    ]);
  }

  /** Window functions whose value does not depend on the order of ties. */
  #window(scope, type, identity) {
    const dice = this.#dice;
    const flat = { columns: scope.columns, isFlat: true, isWindow: true };
    const keys = () => dice.times(0, 2, () => this.#column(flat, this.#type(flat)));
    const over = { partitionBy: keys().slice(0, 1), orderBy: keys().map((key) => this.#direction(key)) };
    const strict = identity && { ...over, orderBy: [...over.orderBy, ...identity] };
    return dice.weighted([
      [3, () => this.#aggregate(flat, type).over(over)],
      [type === 'int' ? 3 : 0, () => dice.pick([api.rank, api.denseRank])().over(over)],
      [type === 'int' && strict ? 2 : 0, () => api.rowNumber().over(strict)],
      [
        strict ? 2 : 0,
        () =>
          dice
            .pick([api.lag, api.lead])(
              this.#column(flat, type),
              dice.int(0, 2),
              dice.chance(0.5) ? dice.pick(VALUES[type]) : null,
            )
            .over(strict),
      ],
    ]);
  }

  #direction(expr) {
    const dice = this.#dice;
    return expr[dice.pick(['asc', 'desc'])](dice.chance(0.25) ? { nulls: dice.pick(['first', 'last']) } : {});
  }

  /** Orders by every column, so that equal rows are the only ties. */
  #finish(statement, outputs, { isSingle, isTop }) {
    const dice = this.#dice;
    const isSliced = isSingle || dice.chance(0.25);
    if (!isSliced && !(isTop && dice.chance(0.6))) return { statement, outputs, isOrdered: false };
    const columns = Object.values(statement.selected);
    const start = dice.int(0, columns.length - 1);
    let ordered = statement.orderBy(
      ...[...columns.slice(start), ...columns.slice(0, start)].map((column) => this.#direction(column)),
    );
    if (isSliced && (isSingle || dice.chance(0.9))) ordered = ordered.limit(isSingle ? 1 : dice.int(0, 6));
    if (isSliced && dice.chance(0.3)) ordered = ordered.offset(dice.int(1, 3));
    return { statement: ordered, outputs, isOrdered: true };
  }

  /** `types` fixes the columns, `outer` is what it may be correlated with, and `isSingle` makes it give at most one row. */
  query(wish) {
    const dice = this.#dice;
    this.#selects--;
    if (this.#selects < 1 || !dice.chance(0.12)) return this.#select(wish);
    const first = this.#select({ ...wish, isSingle: false, isTop: false });
    const types = first.outputs.map(({ type }) => type);
    const others = dice.times(1, 2, () => this.query({ outer: wish.outer, types }).statement);
    const combined = dice.pick([api.unionAll, api.union, api.intersect, api.except])(first.statement, ...others);
    return this.#finish(
      combined,
      types.map((type) => ({ type })),
      wish,
    );
  }

  #select(wish) {
    const dice = this.#dice;
    const outer = wish.outer && [...wish.outer.columns, ...(wish.outer.outer ?? [])];
    const sources = [this.#source()];
    const joins = dice.times(0, dice.chance(wish.outer ? 0.25 : 0.6) ? 2 : 0, () => {
      const near = sources.flatMap(({ columns }) => columns);
      const target = this.#source();
      sources.push(target);
      const method = dice.pick(['join', 'join', 'join', 'leftJoin', 'leftJoin', 'leftJoin', 'fullJoin', 'crossJoin']);
      const extra = dice.chance(0.3)
        ? [
            this.condition(
              { columns: [...near, ...target.columns], outer: method === 'fullJoin' ? undefined : outer },
              1,
            ),
          ]
        : [];
      const on = and(this.#link(near, target.columns), ...extra);
      return (statement) =>
        method === 'crossJoin' ? statement.crossJoin(target.source) : statement[method](target.source, on);
    });
    const scope = { columns: sources.flatMap(({ columns }) => columns), outer, isTop: wish.isTop };
    const conditions = dice.times(0, dice.chance(0.3) ? 2 : 1, () => this.condition(scope));
    if (outer?.length > 0 && dice.chance(0.7)) conditions.push(this.#link(outer, scope.columns));
    const { outputs, groupBy, having, isOneGroup } = dice.chance(wish.isSingle ? 0.7 : 0.3)
      ? this.#grouped(scope, wish)
      : this.#plain(scope, sources, wish);

    let statement = select(Object.fromEntries(outputs.map(({ expr }, i) => [`v${i}`, expr]))).from(sources[0].source);
    for (const join of joins) statement = join(statement);
    statement = statement
      .where(...conditions)
      .groupBy(...groupBy)
      .having(...having);
    if (dice.chance(0.15)) statement = statement.distinct();
    return this.#finish(statement, outputs, { ...wish, isSingle: wish.isSingle && !isOneGroup });
  }

  #plain(scope, sources, wish) {
    const dice = this.#dice;
    const identity = sources.every(({ entity }) => entity) ? sources.map(({ source }) => source.c.id) : undefined;
    const usable = scope.columns.filter(({ type }) => type !== 'json');
    const computed = (type) => ({
      type,
      expr: dice.chance(0.12) ? this.#window(scope, type, identity) : this.value(scope, type),
    });
    const outputs =
      wish.types?.map(computed) ??
      dice.times(1, 3, () => (dice.chance(0.5) && usable.length > 0 ? dice.pick(usable) : computed(this.#type(scope))));
    return { outputs, groupBy: [], having: [] };
  }

  #grouped(scope, wish) {
    const dice = this.#dice;
    const flat = { columns: scope.columns, isFlat: true };
    const usable = scope.columns.filter(({ type }) => type !== 'json');
    const computedKey = (type) => ({ type, expr: this.value(flat, type, 1), isComputed: true });
    const keys = dice.times(0, wish.isSingle && dice.chance(0.8) ? 0 : 2, () =>
      dice.chance(0.25) ? computedKey(this.#type(scope)) : dice.pick(usable),
    );
    const aggregate = (type = this.#type(scope)) => ({ type, expr: this.#aggregate(scope, type) });
    const aggregates = [
      ...(wish.types?.map(aggregate) ?? []),
      ...dice.times(1, 2, () => aggregate(dice.chance(0.2) && scope.isTop ? 'real' : undefined)),
    ];
    const groups = { columns: [...keys, ...aggregates], isFlat: true };
    // Only plain columns of a group may be seen from a subquery.
    const nested = (type) => ({
      type,
      expr: this.#scalar({ columns: keys.filter(({ isComputed }) => !isComputed) }, type),
    });
    const output = (type) =>
      dice.weighted([
        [6, () => dice.pick(groups.columns.filter((column) => column.type === type))],
        [2, () => ({ type, expr: this.value(groups, type, 1) })],
        [keys.length > 0 ? 1 : 0, () => ({ type, expr: this.#window(groups, type) })],
        [keys.length > 0 && this.#selects > 0 ? 1 : 0, () => nested(type)],
      ]);
    const outputs = (wish.types ?? dice.times(1, 3, () => dice.pick(groups.columns).type)).map(output);
    // Without keys, it takes an aggregate to make the select one group.
    if (keys.length === 0) outputs[0] = aggregates.find(({ type }) => type === outputs[0].type);
    const having = dice.chance(0.3) ? [this.condition(groups, 1)] : [];
    return { outputs, groupBy: keys.map(({ expr }) => expr), having, isOneGroup: keys.length === 0 };
  }
}
