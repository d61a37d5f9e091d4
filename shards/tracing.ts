import { createRequire } from 'node:module';
import type * as OpenTelemetry from '@opentelemetry/api';
import type { StatementEvent } from './events.js';

/** Where the API keeps the provider that an application has registered. Until it has, nothing is loaded. */
const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const SYSTEMS: Readonly<Record<string, string>> = { postgres: 'postgresql', mssql: 'microsoft.sql_server' };

let api: typeof OpenTelemetry | null | undefined;

function loadApi(): typeof OpenTelemetry | null {
  try {
    return createRequire(import.meta.url)('@opentelemetry/api');
  } catch {
    return null;
  }
}

export function isTraced(): boolean {
  if (!(globalThis as { [REGISTRY]?: { trace?: unknown } })[REGISTRY]?.trace) return false;
  if (api === undefined) api = loadApi();
  return api !== null;
}

/** Starts a statement's span under the caller's, and gives the function that ends it. It holds no values. */
export function startSpan(
  engine: string,
  { shard, kind, sql }: Pick<StatementEvent, 'shard' | 'kind' | 'sql'>,
): ((event: StatementEvent) => void) | undefined {
  if (!isTraced() || !api) return undefined;
  const { trace, SpanKind, SpanStatusCode } = api;
  // The cluster's own housekeeping would fill a trace store with traces of one span.
  if (kind === 'internal' && !trace.getActiveSpan()) return undefined;
  const attributes = {
    'db.system.name': SYSTEMS[engine] ?? engine,
    'db.query.text': sql,
    'shardwise.shard': shard,
    'shardwise.kind': kind,
  };
  const span = trace.getTracer('shardwise').startSpan(`${kind} ${shard}`, { kind: SpanKind.CLIENT, attributes });
  return ({ rowCount, replica = false, error }) => {
    span.setAttributes({ 'shardwise.row_count': rowCount, 'shardwise.replica': replica });
    if (error instanceof Error)
      span.setAttribute('error.type', error.name).setStatus({ code: SpanStatusCode.ERROR, message: error.message });
    span.end();
  };
}
