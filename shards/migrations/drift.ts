import type { Catalog } from '../../lib/mapping/catalog.js';
import { defaultOf } from '../../lib/mapping/fields.js';
import { type Difference, differences } from '../../lib/schema/difference.js';
import type { FoundTable } from '../../lib/schema/introspection.js';
import type { TableColumn } from '../../lib/sql/table.js';
import { keyAsText } from '../choosers/keys.js';
import type { Shard } from '../shard.js';
import { tablesOn } from '../topology/schema.js';

/** A field's fixed default, in a form that a file can hold. */
function fillFor(catalog: Catalog, column: TableColumn): unknown {
  const mapper = catalog.mappers.find(({ ownFields }) => ownFields.some((field) => field.column === column));
  const field = mapper?.ownFields.find((own) => own.column === column);
  if (!field || typeof field.spec.default?.value === 'function') return undefined;
  const fill = (field === mapper?.discriminator ? mapper.identity : defaultOf(field)) ?? undefined;
  return fill !== undefined && ['bigint', 'timestamp', 'bytes'].includes(column.type.name) ? keyAsText(fill) : fill;
}

/** How a shard's tables differ from the entities, with the steps that would mend that. */
export function driftOn(
  catalog: Catalog,
  shard: Shard,
  isHome: boolean,
  found: ReadonlyMap<string, FoundTable>,
): Difference[] {
  return tablesOn(catalog, isHome).flatMap((table) =>
    differences(shard.dialect.schema, table, found.get(table.name.toLowerCase()), (column) =>
      fillFor(catalog, column),
    ).map((difference) =>
      table.placement.kind === 'home'
        ? { ...difference, steps: difference.steps.map((step) => ({ ...step, home: true })) }
        : difference,
    ),
  );
}
