import type { Field, ForeignKey } from '../../mapping/model.js';
import type { FieldRef } from '../../mapping/refs.js';
import type { Expr } from '../../sql/tree.js';
import type { Scope } from './scope.js';

function keyFrom({ owner, field }: FieldRef, target: Field): ForeignKey | undefined {
  return owner.mapper.resolve().foreignKeys.find((key) => {
    const isPlaced = key.carriesShardKey || key.targets.some((end) => end === key.parent.shardKey);
    return (
      key.sameShard && !isPlaced && key.fields.length === 1 && key.fields[0] === field && key.targets[0] === target
    );
  });
}

/** The same-shard foreign key that leads from either field to the other, if its values alone do not say which shard is meant. */
export function keyBetween(a: FieldRef, b: FieldRef): ForeignKey | undefined {
  return keyFrom(a, b.field) ?? keyFrom(b, a.field);
}

type End = readonly [FieldRef, Scope];

/** The shard ids of the rows that two fields are read from. Undefined when they are one row, or one's shard is not certain. */
export function tokensOf(a: End, b: End): Expr[] | undefined {
  const ends = [a, b].map(([{ owner, field }, scope]) => ({ binding: scope.entity(owner), field }));
  if (ends[0].binding === ends[1].binding || !ends.every(({ binding, field }) => binding.knowsShardOf(field)))
    return undefined;
  return ends.map(({ binding, field }) => binding.token(field));
}
