import type { ResolvedChange } from '../lib/query/resolve/writes.js';
import {
  allOf,
  COUNT,
  conjuncts,
  derivedFrom,
  isCall,
  numbered,
  rowsOfList,
  selectNode,
  TRUE,
} from '../lib/sql/nodes.js';
import type { Expr } from '../lib/sql/tree.js';
import type { Job } from './job.js';

/** The most rows that the WHERE can match, where it names their keys. */
export function mostMatches({ where, mapper, fields }: ResolvedChange): number {
  const isKey = (expr: Expr, key: unknown) => fields.get(expr) === key;
  const bound = (key: unknown) =>
    Math.min(
      ...conjuncts(where).map((term) => {
        if (
          isCall(term, 'eq') &&
          term.args.some((arg) => isKey(arg, key)) &&
          term.args.some((arg) => arg.kind === 'value')
        )
          return 1;
        return term.kind === 'inList' && term.args.some((arg) => isKey(arg, key))
          ? rowsOfList(term.list).length
          : Infinity;
      }),
    );
  return mapper.primaryKey.reduce((most, key) => most * bound(key), 1);
}

const COMPARISONS: readonly string[] = ['eq', 'lt', 'lte', 'gt', 'gte'];

/** For each index, the terms of the WHERE that compare its first column with values. */
function indexedTerms({ where, target: { table }, fields }: ResolvedChange): Expr[][] {
  const columnOf = (term: Expr) => {
    const isPlain =
      term.kind === 'inList'
        ? term.args.length === 1
        : term.kind === 'call' && COMPARISONS.includes(term.op) && term.args[1].kind === 'value';
    return isPlain && 'args' in term ? fields.get(term.args[0])?.column : undefined;
  };
  return [table.primaryKey, ...table.indexes.map(({ columns }) => columns)]
    .map(([first]) => conjuncts(where).filter((term) => columnOf(term) === first))
    .filter((terms) => terms.length > 0);
}

/** Whether an index shows that at most `most` rows can match. It reads no more entries than that, and never the table. */
export async function matchesAtMost({ change, link }: Job, most: number): Promise<boolean> {
  const [terms] = indexedTerms(change);
  if (!terms) return false;
  const entries = selectNode({ columns: numbered([TRUE]), from: change.target, where: allOf(terms), limit: most + 1 });
  const { rows } = await link.run(selectNode({ columns: numbered([COUNT]), from: derivedFrom(entries) }), 'internal');
  return (rows[0][0] as number) <= most;
}
