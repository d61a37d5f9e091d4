import { LimitExceededError } from '../errors.js';
import type { CompiledSql } from '../sql/compiler/statements.js';
import type { StatementNode } from '../sql/tree.js';
import type { Dialect } from './engine.js';

export function compileFor(dialect: Dialect, statement: StatementNode, shard: string): CompiledSql {
  const limit = dialect.capabilities.maxParameters;
  const plain = dialect.compiler(shard, false).compile(statement);
  if (plain.params.length <= limit) return plain;
  const packed = dialect.compiler(shard, true).compile(statement);
  if (packed.params.length <= limit) return packed;
  throw new LimitExceededError(
    `The statement has ${packed.params.length} separate values, and this engine takes ${limit}. Put them in in() lists, which may be of any length.`,
    { shard },
  );
}
