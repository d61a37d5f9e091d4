// The statements of the behaviour tests are also compiled for SQL Server, and parsed once the tests are over.
import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import { ShardwiseError, toSql } from 'shardwise';
import { mssql } from 'shardwise/mssql';

const engine = mssql('mssql://localhost/unused');
const CALLS = ['all', 'first', 'one', 'oneOrNull', 'execute', 'stream', 'page'];
/** The parser takes minutes for the statements that test our limits. */
const LONGEST = 20_000;
const recorded = new Set();

function record(statement, file) {
  try {
    const { sql, params } = toSql(statement, engine);
    if (sql.length > LONGEST || recorded.has(sql)) return;
    recorded.add(sql);
    appendFileSync(file, `${JSON.stringify({ sql, params: params.map(() => 0) })}\n`);
  } catch (error) {
    // Bad input, or a statement that takes several steps.
    if (!(error instanceof ShardwiseError)) throw error;
  }
}

let isRecording = false;

export function recordStatements(session, file) {
  if (isRecording) return;
  isRecording = true;
  const prototype = Object.getPrototypeOf(session);
  for (const name of CALLS) {
    const call = prototype[name];
    prototype[name] = function (statement, ...rest) {
      // A whole raw statement has no options, and is written for another engine.
      if (statement?.options) record(statement, file);
      return call.call(this, statement, ...rest);
    };
  }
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
