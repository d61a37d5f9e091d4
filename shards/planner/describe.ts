import type { Explanation, PlanNode } from '../../lib/session/explanation.js';
import { groupBy } from '../../lib/support.js';

function linesOf({ operator, detail, reason, statements = [], children }: PlanNode, indent: string): string[] {
  const shards =
    reason === undefined
      ? ''
      : ` on ${statements.length > 0 ? [...new Set(statements.map(({ shard }) => shard))].join(', ') : 'no shard'}: ${reason}`;
  const sql = [...groupBy(statements, (statement) => statement.sql)].map(
    ([text, same]) => `${indent}  [${same.map(({ shard }) => shard).join(', ')}] ${text}`,
  );
  return [
    `${indent}${operator}${detail ? ` (${detail})` : ''}${shards}`,
    ...sql,
    ...children.flatMap((child) => linesOf(child, `${indent}  `)),
  ];
}

const shardsIn = (plan: PlanNode): string[] => [
  ...(plan.statements ?? []).map(({ shard }) => shard),
  ...plan.children.flatMap(shardsIn),
];

export function explanationOf(plan: PlanNode, shardOrder: readonly string[]): Explanation {
  const asked = new Set(shardsIn(plan));
  return { plan, shards: shardOrder.filter((id) => asked.has(id)), text: linesOf(plan, '').join('\n') };
}
