import { InvalidStatementError } from '../../errors.js';
import type { Mapper } from '../../mapping/mapper.js';
import type { Relationship } from '../../mapping/model.js';
import { type EntityRef, RelationshipAttribute } from '../../mapping/refs.js';
import { groupBy } from '../../support.js';
import { LoadOption, type LoadStrategy } from '../options.js';

/** How one relationship of an entity is to be loaded, and what is to be loaded from its targets. */
export interface LoadStep {
  readonly attribute: RelationshipAttribute;
  readonly strategy: LoadStrategy;
  readonly rest: readonly LoadOption[];
}

/** The options whose path starts at each selected entity. */
export function optionsByRoot(
  options: readonly LoadOption[],
  selected: readonly EntityRef[],
): Map<EntityRef, LoadOption[]> {
  return groupBy(options, ({ path: [{ owner, relationship }], isContinuation }) => {
    const fits = (ref: EntityRef) => ref.mapper.overlaps(owner.mapper) && (isContinuation || !owner.alias);
    const root =
      selected.find((ref) => ref === owner) ?? selected.find((ref) => fits(ref) && !ref.alias) ?? selected.find(fits);
    if (!root)
      throw new InvalidStatementError(
        `A load option starts at ${relationship.subject}, but the statement does not select ${owner.name}. Start the path at a selected entity.`,
      );
    return root;
  });
}

/** A path that ends at a relationship decides its strategy; one that only passes through gives a default. */
export function loadSteps(
  options: readonly LoadOption[],
  family: readonly Mapper[],
  skipDefault: (relationship: Relationship) => boolean,
): LoadStep[] {
  const given = groupBy(options, (option) => option.path[0].relationship);
  const steps = [...given.values()].map((group): LoadStep => {
    const deciding = group.findLast((option) => option.path.length === 1) ?? group[0];
    const rest = group
      .filter((option) => option.path.length > 1)
      .map((option) => new LoadOption(option.strategy, option.path.slice(1), true));
    return { attribute: deciding.path[0], strategy: deciding.strategy, rest };
  });
  for (const mapper of family) {
    for (const relationship of mapper.relationships.values()) {
      if (!relationship.load || given.has(relationship) || skipDefault(relationship)) continue;
      given.set(relationship, []);
      steps.push({
        attribute: new RelationshipAttribute(mapper.ref, relationship.key),
        strategy: relationship.load,
        rest: [],
      });
    }
  }
  return steps;
}
