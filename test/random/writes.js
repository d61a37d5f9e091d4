import { caseWhen, deleteFrom, insert, length, literal, update } from 'shardwise';
import { Account, COLUMNS, Item, Order, VALUES } from './model.js';
import { Generator, tableSource } from './statements.js';

const SETTABLE = new Map([
  [Account, ['name', 'active', 'since', 'code', 'wealth']],
  [Order, ['note', 'total', 'placedAt', 'serial', 'ratio']],
  [Item, ['quantity', 'tag']],
]);

/** A bulk update, delete or upsert. With `selects` at 0 it has no subquery, so that it can be evaluated. */
export function randomWrite(dice, selects, upsertRow) {
  const generator = new Generator(dice, selects);
  const entity = dice.pick([Order, Account, Item]);
  const scope = { columns: tableSource(entity, entity).columns };
  const where = dice.times(dice.chance(0.1) ? 0 : 1, 1, () => generator.condition(scope));
  const change = (key) => {
    const type = COLUMNS.get(entity)[key];
    const value = dice.chance(0.25) ? dice.pick([null, ...VALUES[type]]) : generator.value(scope, type);
    return [key, key === 'note' && value?.eq ? caseWhen([[length(value).lte(40), value]], literal('long')) : value];
  };
  const changes = () => Object.fromEntries(dice.times(1, 3, () => change(dice.pick(SETTABLE.get(entity)))));
  return dice.weighted([
    [
      7,
      () =>
        update(entity)
          .set(changes())
          .where(...where),
    ],
    [1, () => deleteFrom(entity).where(...where)],
    [
      upsertRow ? 1 : 0,
      () =>
        insert(Order)
          .values(upsertRow)
          .onConflict({ set: { note: Order.c.note.concat('+'), total: dice.pick(VALUES.dec) } }),
    ],
  ]);
}
