import assert from 'node:assert/strict';
import fc from 'fast-check';
import { belongsTo, entity, hasMany, inspect, integer, manyToMany, NotLoadedError, select } from 'shardwise';
import { cases, checkSettings, choices, Dice } from './random/dice.js';
import { everywhere, ids, sorted } from './support/clusters.js';
import { keyed, sharded } from './support/models.js';

class Board extends entity(
  'boards',
  {
    ...keyed(),
    size: integer(),
    cards: () => hasMany(Card, { inverse: 'board', cascade: ['all', 'delete-orphan'] }),
  },
  sharded,
) {}
class Label extends entity(
  'labels',
  {
    ...keyed(),
    size: integer(),
    cards: () => manyToMany(Card, { through: Mark, inverse: 'labels' }),
    pinned: () => hasMany(Card, { inverse: 'pin' }),
  },
  sharded,
) {}
class Card extends entity(
  'cards',
  {
    id: integer().primaryKey(),
    size: integer(),
    boardId: integer().references(() => Board.c.id),
    pinId: integer()
      .nullable()
      .references(() => Label.c.id),
    board: () => belongsTo(Board),
    pin: () => belongsTo(Label),
    labels: () => manyToMany(Label, { through: Mark }),
  },
  { shardWith: 'boardId' },
) {}
class Mark extends entity(
  'marks',
  {
    cardId: integer()
      .primaryKey()
      .references(() => Card.c.id),
    labelId: integer()
      .primaryKey()
      .references(() => Label.c.id),
  },
  { shardWith: 'cardId' },
) {}

const TYPES = { board: Board, label: Label, card: Card };

/** What the database should hold, as plain data by id. */
class World {
  things = new Map();
  saved = new Map();
  objects = new Map();
  nextId = 1;

  of(type, tenant) {
    return [...this.things.values()].filter(
      (thing) => thing.type === type && (tenant === undefined || thing.tenant === tenant),
    );
  }

  remove(thing) {
    this.things.delete(thing.id);
    for (const card of this.of('card')) {
      if (card.board === thing.id) this.things.delete(card.id);
      if (card.pin === thing.id) card.pin = null;
      card.labels = card.labels.filter((id) => id !== thing.id);
    }
  }

  /** The members that each relationship should have. */
  members({ type, id, board, pin, labels }) {
    const cards = (test) => ids(this.of('card').filter(test));
    if (type === 'board') return { cards: cards((card) => card.board === id) };
    return type === 'label'
      ? { cards: cards((card) => card.labels.includes(id)), pinned: cards((card) => card.pin === id) }
      : { board, pin, labels };
  }
}

class Driver {
  world = new World();

  constructor(cluster, dice) {
    this.cluster = cluster;
    this.session = cluster.session();
    this.dice = dice;
  }

  async object({ type, id }) {
    const { objects } = this.world;
    if (!this.session.has(objects.get(id))) objects.set(id, await this.session.get(TYPES[type], id));
    return objects.get(id);
  }

  async add(type) {
    const { world, dice, session } = this;
    const board = type === 'card' ? dice.pick(world.of('board')) : undefined;
    if (type === 'card' && !board) return;
    const thing = {
      type,
      id: world.nextId++,
      size: 0,
      tenant: board?.tenant ?? dice.int(1, 3),
      board: board?.id,
      pin: null,
      labels: [],
    };
    const object = new TYPES[type]({ id: thing.id, size: 0, ...(board ? {} : { tenant: thing.tenant }) });
    if (board) await this.attach(object, board);
    else session.add(object);
    world.things.set(thing.id, thing);
    world.objects.set(thing.id, object);
  }

  async attach(card, board) {
    const parent = await this.object(board);
    if (this.dice.chance(0.5)) parent.cards.add(card);
    else card.board = parent;
  }

  /** One change to a card's links, through either side. */
  async relink() {
    const { world, dice, session } = this;
    const card = dice.pick(world.of('card'));
    if (!card) return;
    const object = await this.object(card);
    const label = dice.pick(world.of('label', card.tenant));
    const other = label && (await this.object(label));
    await dice.weighted([
      [
        2,
        () =>
          this.attach(object, dice.pick(world.of('board', card.tenant))).then(() =>
            Object.assign(card, { board: object.board.id }),
          ),
      ],
      [
        1,
        async () => {
          (await session.load(await this.object(world.things.get(card.board)), 'cards')).remove(object);
          world.remove(card);
        },
      ],
      [
        label ? 2 : 0,
        () => {
          card.pin = dice.chance(0.3) ? null : label.id;
          if (card.pin && dice.chance(0.5)) other.pinned.add(object);
          else object.pin = card.pin && other;
        },
      ],
      [
        label ? 3 : 0,
        () => {
          card.labels = [...new Set([...card.labels, label.id])];
          return dice.chance(0.5) ? object.labels.add(other) : other.cards.add(object);
        },
      ],
      [
        label ? 2 : 0,
        async () => {
          card.labels = card.labels.filter((id) => id !== label.id);
          return dice.chance(0.5)
            ? (await session.load(object, 'labels')).remove(other)
            : (await session.load(other, 'cards')).remove(object);
        },
      ],
    ]);
  }

  async savepoint(depth) {
    const before = structuredClone(this.world.things);
    const undo = new Error('undo');
    const body = async () => {
      for (let i = this.dice.int(1, 6); i > 0; i--) await this.step(depth + 1);
      if (this.dice.chance(0.6)) throw undo;
    };
    await this.session.savepoint(body).catch((error) => {
      if (error !== undo) throw error;
      this.world.things = before;
    });
    await this.check();
  }

  async end(keep) {
    const { world } = this;
    await (keep ? this.session.commit() : this.session.rollback());
    if (keep) world.saved = structuredClone(world.things);
    else world.things = structuredClone(world.saved);
    await this.check();
    if (!this.dice.chance(0.5)) return;
    await this.session.close();
    this.session = this.cluster.session();
  }

  async step(depth = 0) {
    const { world, dice, session } = this;
    const thing = dice.pick([...world.things.values()]);
    await dice.weighted([
      [6, () => this.add(dice.pick(['board', 'label', 'card', 'card']))],
      [8, () => this.relink()],
      [thing ? 2 : 0, async () => Object.assign(await this.object(thing), { size: ++thing.size })],
      [thing ? 2 : 0, async () => session.load(await this.object(thing), dice.pick(Object.keys(world.members(thing))))],
      [
        thing ? 1 : 0,
        async () => {
          session.delete(await this.object(thing));
          world.remove(thing);
        },
      ],
      [1, () => this.check()],
      [depth < 2 ? 1 : 0, () => this.savepoint(depth)],
      [depth === 0 ? 2 : 0, () => this.end(!dice.chance(0.4))],
    ]);
  }

  /** Compares the objects and the rows with the model. Rows are read as values, which refreshes no object. */
  async check() {
    const { world, session } = this;
    await session.flush();
    const rows = async (type, ...keys) =>
      sorted(
        (await session.all(select(Object.fromEntries(keys.map((key) => [key, type.c[key]]))))).map((row) =>
          Object.values(row).join(),
        ),
      );
    const expected = (type, ...keys) => sorted(world.of(type).map((thing) => keys.map((key) => thing[key]).join()));
    assert.deepEqual(await rows(Board, 'id', 'size'), expected('board', 'id', 'size'));
    assert.deepEqual(await rows(Label, 'id', 'size'), expected('label', 'id', 'size'));
    assert.deepEqual(
      await rows(Card, 'id', 'size', 'boardId', 'pinId'),
      expected('card', 'id', 'size', 'board', 'pin'),
    );
    assert.deepEqual(
      await rows(Mark, 'cardId', 'labelId'),
      sorted(world.of('card').flatMap(({ id, labels }) => labels.map((label) => `${id},${label}`))),
    );
    for (const [id, object] of world.objects) {
      const thing = world.things.get(id);
      if (!thing) assert.equal(session.has(object), false, `${id} should have left`);
      if (!thing || !session.has(object)) continue;
      assert.deepEqual([object.size, inspect(object).changes], [thing.size, {}]);
      for (const [name, members] of Object.entries(world.members(thing))) {
        try {
          const held = Array.isArray(members) ? sorted(ids(object[name])) : (object[name]?.id ?? null);
          assert.deepEqual([id, name, held], [id, name, Array.isArray(members) ? sorted(members) : members]);
        } catch (error) {
          if (!(error instanceof NotLoadedError)) throw error;
        }
      }
    }
  }
}

everywhere(
  'after random changes, flushes, savepoints and rollbacks, objects and rows agree with a model',
  async (t, open, name) => {
    t.timeout(3_600_000);
    const { cluster } = await open([Board, Label, Card, Mark]);
    let most = 0;
    const property = fc.asyncProperty(choices(600), async (numbers) => {
      const driver = new Driver(cluster, new Dice(numbers));
      try {
        for (let i = 0; i < 60; i++) await driver.step();
        await driver.end(true);
        most = Math.max(most, driver.world.things.size);
      } finally {
        await driver.session.close();
        await cluster.transaction(async (session) =>
          session.delete(...(await session.all(select(Board))), ...(await session.all(select(Label)))),
        );
      }
    });
    await fc.assert(property, checkSettings(cases(name === 'sqlite' ? 300 : 30), name.length));
    t.true(most > 8);
  },
);
