// All that the behaviour tests send to any shard is also compiled for SQL Server, and parsed once the tests are over.
// Flushes and the fragments of plans pass no public call, so this one file reaches behind the API.
import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import { UnsupportedQueryError } from 'shardwise';
import { mssql } from 'shardwise/mssql';

const { dialect } = mssql('mssql://localhost/unused');
/** The parser takes minutes for the statements that test our limits. */
const LONGEST = 20_000;
const recorded = new Set();

function record(file, { sql, params = [] }) {
  if (sql.length > LONGEST || recorded.has(sql)) return;
  recorded.add(sql);
  appendFileSync(file, `${JSON.stringify({ sql, params: params.map(() => 0) })}\n`);
}

const watched = new WeakSet();

/** Calls `listener` with what the method is given, on every object of this one's class. */
function watch(object, method, listener) {
  const prototype = Object.getPrototypeOf(object);
  if (watched.has(prototype)) return;
  watched.add(prototype);
  const own = prototype[method];
  prototype[method] = function (given) {
    listener(given);
    return own.call(this, given);
  };
}

export function recordStatements(file, engine) {
  if (engine.name === 'mssql') return;
  watch(engine.dialect.schema, 'createTables', (tables) => {
    for (const sql of dialect.schema.createTables(tables)) record(file, { sql });
  });
  watch(engine.dialect.compiler('a', false), 'compile', (node) => {
    try {
      // Whole raw statements are written for another engine, and SQL Server is never asked to filter returned rows.
      if (node.kind !== 'raw')
        record(file, dialect.compiler('a', false).compile({ ...node, returningOnly: undefined }));
    } catch (error) {
      // A dialect that needs a value itself gets no template. The same select comes here with its values too.
      if (/instance of Blank/.test(error.message)) return;
      if (!(error instanceof UnsupportedQueryError)) record(file, { sql: `does not compile: ${error.message}` });
    }
  });
}

/** Prints what is wrong, and gives whether all is well. */
export async function checkRecorded(file) {
  if (!existsSync(file)) return true;
  const { faultsOf } = await import('./grammar.js');
  const statements = [...new Set(readFileSync(file, 'utf8').trim().split('\n'))].map((line) => JSON.parse(line));
  const bad = statements
    .map((statement) => ({ sql: statement.sql, faults: faultsOf(statement) }))
    .filter(({ faults }) => faults.length > 0);
  for (const { sql, faults } of bad) console.error(`${faults.join('; ')}\n  ${sql}`);
  console.log(`  ${statements.length - bad.length} of ${statements.length} statements of the tests are valid T-SQL`);
  return bad.length === 0;
}
