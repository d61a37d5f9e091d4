import type { Chooser } from 'shardwise';

const COUNTRIES = {
  africa: ['EG', 'KE', 'NG', 'ZA'],
  americas: ['BR', 'CA', 'EC', 'US'],
  asia: ['CN', 'ID', 'IN', 'JP'],
  europe: ['DE', 'EE', 'GB', 'IE'],
};

export type Continent = keyof typeof COUNTRIES;

/** Keys are country codes. Once a country has rows, its continent and that continent's shard must not change. */
export function continentChooser(shardOf: Record<Continent, string>): Chooser<string> {
  const shards = new Map(
    Object.entries(COUNTRIES).flatMap(([continent, countries]) =>
      countries.map((country) => [country, shardOf[continent as Continent]]),
    ),
  );
  // An unknown country has no shard, so a read for it is empty and a write is refused.
  return { shardForKey: (country) => shards.get(country) };
}
