// Stations are placed by a chooser plugin, and their readings follow them. Run it with: npm run example:weather
import {
  avg,
  belongsTo,
  createCluster,
  entity,
  hasMany,
  inspect,
  integer,
  RoutingError,
  real,
  select,
  selectinLoad,
  text,
} from 'shardwise';
import { sqlite } from 'shardwise/sqlite';
import { continentChooser } from './continent-chooser.js';

class Station extends entity(
  'stations',
  {
    id: integer().primaryKey().generated(),
    country: text({ length: 2 }),
    city: text(),
    readings: () => hasMany(Reading, { inverse: 'station', cascade: ['all', 'delete-orphan'] }),
  },
  { shardKey: 'country' },
) {}

class Reading extends entity(
  'readings',
  {
    id: integer().primaryKey().generated(),
    stationId: integer().references(() => Station.c.id),
    celsius: real(),
    station: () => belongsTo(Station, { inverse: 'readings' }),
  },
  { shardWith: 'stationId' },
) {}

const cluster = createCluster({
  shards: { west: sqlite(':memory:'), middle: sqlite(':memory:'), east: sqlite(':memory:') },
  entities: [Station, Reading],
  chooser: continentChooser({ americas: 'west', europe: 'middle', africa: 'middle', asia: 'east' }),
});
await cluster.createSchema();

const station = (country: string, city: string, ...temperatures: number[]) =>
  new Station({ country, city, readings: temperatures.map((celsius) => new Reading({ celsius })) });

const quito = station('EC', 'Quito', 14);
await cluster.transaction((session) =>
  session.add(quito, station('JP', 'Tokyo', 8, 12), station('IE', 'Dublin', 6), station('KE', 'Nairobi', 19, 23)),
);
// A reading that has only its station's id finds the shard by a lookup.
await cluster.transaction((session) => session.add(new Reading({ stationId: quito.id, celsius: 16 })));

const session = cluster.session();
const shardOf = (object: object) => inspect(object).identityToken;
for (const own of await session.all(select(Station).orderBy(Station.c.city).options(selectinLoad(Station.c.readings))))
  console.log(`${own.city} is on ${shardOf(own)}, its readings on ${Array.from(own.readings, shardOf).join(' and ')}`);

const means = select({ city: Station.c.city, mean: avg(Reading.c.celsius) })
  .join(Station.c.readings)
  .groupBy(Station.c.city);
const warmest = await session.all(means.orderBy(avg(Reading.c.celsius).desc()).limit(2));
console.log(`Warmest: ${warmest.map(({ city, mean }) => `${city} ${mean}`).join(', ')}`);

const { shards } = await session.explain(means.where(Station.c.country.in(['IE', 'KE'])));
console.log(`A query for Ireland and Kenya asks: ${shards.join(', ')}`);

try {
  session.add(station('AQ', 'Vostok', -60));
  await session.flush();
} catch (error) {
  if (!(error instanceof RoutingError)) throw error;
  console.log(`Antarctica is refused: ${error.code}`);
}
await cluster.close();
