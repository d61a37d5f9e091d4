import { crypto } from '../crypto.js';
import { CriteriaOption, LoadOption, ShardOption, type StatementOption, UndeferOption } from '../query/options.js';
import { resolveRaw } from '../query/resolve/derived.js';
import { contextOf, resolveSelect, type Setting } from '../query/resolve/select.js';
import { resolveChange } from '../query/resolve/writes.js';
import { type StatementSpec, selectSpec } from '../query/spec.js';
import { fingerprint, identityOf, valueKey } from '../sql/fingerprint.js';
import { allOf, numbered, selectNode } from '../sql/nodes.js';
import type { Backend, Request } from './backend.js';
import { shapeKey } from './result.js';

function statementKey(spec: StatementSpec, setting: Setting): unknown {
  if (spec.kind === 'raw') return fingerprint(resolveRaw(spec.fragment, contextOf(setting, [])));
  if (spec.kind === 'select') {
    const { query, shape } = resolveSelect(spec, setting);
    return [fingerprint(query), shapeKey(shape)];
  }
  // No two inserts are the same, since each makes its own ids.
  if (spec.kind === 'insert') return identityOf(spec);
  const { from, where, guard, set, returning } = resolveChange(spec, setting);
  const columns = numbered(set.map((change) => change.value));
  return [
    fingerprint(selectNode({ columns, from, where: allOf([where, guard]) })),
    set.map(({ field }) => field.key),
    returning && fingerprint(returning.select),
  ];
}

/** Options go on to later loads, so they count even where they leave this statement's SQL as it is. */
function optionKey(option: StatementOption, setting: Setting): unknown {
  if (option instanceof ShardOption) return option.shard;
  if (option instanceof UndeferOption) return option.fields.map((field) => field.subject);
  if (option instanceof LoadOption)
    return [
      option.strategy,
      option.path.map(({ relationship, extra }) => [relationship.subject, extra && fingerprint(extra)]),
    ];
  if (!(option instanceof CriteriaOption)) return undefined;
  const filtered = option.targets.map((target) =>
    selectSpec({ keys: undefined, items: [target.ref] }, undefined, [option]),
  );
  return [option.settings, filtered.map((spec) => statementKey(spec, { ...setting, purpose: 'relationship' }))];
}

/** Equal for two requests in one process exactly when they would be answered alike from the same data. */
export function cacheKeyOf({ statement: { spec }, options, purpose, candidates }: Request, backend: Backend): string {
  const { tenant } = backend;
  const setting = { hierarchies: backend.catalog, tenant, purpose };
  const parts = [
    [identityOf(backend.identity), backend.latestPlacement, options.replica === true],
    tenant && [typeof tenant.value, valueKey(tenant.value)],
    [spec.kind, purpose === 'columns' || purpose === 'cascade' ? purpose : '', options.shard, candidates],
    statementKey(spec, setting),
    spec.options.map((option) => optionKey(option, setting)),
  ];
  return crypto().createHash('sha256').update(JSON.stringify(parts)).digest('base64url');
}
