import { MappingError } from '../errors.js';
import { allOf, equals, TRUE } from '../sql/nodes.js';
import { orderTerm, Typed } from '../sql/operands.js';
import type { Expr } from '../sql/tree.js';
import { findOwn } from '../sql/walk.js';
import { checkOptions } from '../support.js';
import { callThunk, describeKey, fieldsIn } from './foreign-keys.js';
import type { Mapper } from './mapper.js';
import type { Association, Cascade, ForeignKey, Relationship } from './model.js';
import { EntityRef, entityRefOf, fieldRefOf, refOf } from './refs.js';
import { RelationshipSpec } from './relationships.js';

const OPTIONS = [
  'inverse',
  'foreignKey',
  'cascade',
  'cascadeBackrefs',
  'passiveDeletes',
  'singleParent',
  'orderBy',
  'load',
  'primaryJoin',
  'viewOnly',
];
const ALL: readonly Cascade[] = ['save-update', 'merge', 'refresh-expire', 'expunge', 'delete'];

/** A relationship whose function has been called, and whose other entities may not be resolved yet. */
export interface Declared {
  readonly owner: Mapper;
  readonly key: string;
  readonly subject: string;
  readonly spec: RelationshipSpec;
  readonly target: EntityRef;
  readonly through: object | undefined;
}

export function declareRelationship(owner: Mapper, key: string, result: unknown): Declared {
  const subject = `${owner.name}.${key}`;
  if (!(result instanceof RelationshipSpec)) {
    throw new MappingError(
      `The function ${subject} must return hasMany(), hasOne(), belongsTo() or manyToMany(). For a column, call its type: text(), not text.`,
    );
  }
  const isManyToMany = result.kind === 'manyToMany';
  checkOptions(
    result.options,
    isManyToMany ? [...OPTIONS, 'through', 'secondaryJoin'] : OPTIONS,
    subject,
    MappingError,
  );
  const target = entityRefOf(result.target);
  if (!target) throw new MappingError(`${subject} needs an entity, or an alias of one, as its target.`);
  const through = refOf(result.options.through);
  if (isManyToMany && !through)
    throw new MappingError(
      `${subject} needs the option through: an entity, or a subquery() for a view-only relationship.`,
    );
  return { owner, key, subject, spec: result, target, through };
}

function keyCondition(key: ForeignKey, child: EntityRef, parent: EntityRef): Expr {
  return (
    allOf(key.fields.map((field, i) => equals(child.column(field).node, parent.column(key.targets[i]).node))) ?? TRUE
  );
}

function keysBetween(child: Mapper, parent: Mapper): ForeignKey[] {
  return child.foreignKeys.filter(
    (key) =>
      parent.isA(key.parent) || (key.parent.isA(parent) && key.targets.every((field) => parent.fields.includes(field))),
  );
}

function named(
  candidates: readonly ForeignKey[],
  names: string | readonly string[] | undefined,
): readonly ForeignKey[] {
  if (names === undefined) return candidates;
  return candidates.filter((key) => [names].flat().every((name) => key.fields.some((field) => field.key === name)));
}

function mentioned(candidates: readonly ForeignKey[], join: Typed | undefined): readonly ForeignKey[] {
  const fields = fieldsIn(join);
  return join ? candidates.filter((key) => key.fields.every((field) => fields.includes(field))) : candidates;
}

function single(candidates: readonly ForeignKey[], subject: string, child: Mapper, parent: Mapper): ForeignKey {
  if (candidates.length === 1) return candidates[0];
  const all = keysBetween(child, parent)
    .map((key) => describeKey(key.fields))
    .join(', ');
  throw new MappingError(
    all === ''
      ? `${subject} needs a foreign key from ${child.name} to ${parent.name}. Declare one with references(), or give a primaryJoin.`
      : `${subject} needs one foreign key from ${child.name} to ${parent.name}. Name one of these in the option foreignKey: ${all}.`,
  );
}

function cascadesOf({ subject, spec: { kind, options } }: Declared, viewOnly: boolean): Set<Cascade> {
  const given = options.cascade ?? (viewOnly ? [] : ['save-update', 'merge']);
  const known = [...ALL, 'all', 'delete-orphan'];
  if (!Array.isArray(given) || !given.every((name) => known.includes(name)))
    throw new MappingError(`${subject} takes cascade as a list of ${known.join(', ')}.`);
  const cascade = new Set<Cascade>(given.flatMap((name) => (name === 'all' ? ALL : [name])));
  if (cascade.has('delete-orphan')) cascade.add('delete');
  if (viewOnly && (cascade.has('delete') || cascade.has('save-update')))
    throw new MappingError(`${subject} is view-only, so it cannot cascade saves or deletes.`);
  if (cascade.has('delete-orphan') && (kind === 'belongsTo' || kind === 'manyToMany') && !options.singleParent) {
    throw new MappingError(`${subject} has delete-orphan on the many side, so it needs singleParent: true.`);
  }
  if (options.passiveDeletes === 'all' && cascade.has('delete'))
    throw new MappingError(
      `${subject} cannot have passiveDeletes: 'all' together with the delete cascade. Use passiveDeletes: true.`,
    );
  if (![undefined, true, false, 'all'].includes(options.passiveDeletes))
    throw new MappingError(`${subject} takes passiveDeletes: true, false or 'all'.`);
  if (![undefined, 'selectin', 'joined'].includes(options.load))
    throw new MappingError(`${subject} takes load: 'selectin' or 'joined'.`);
  return cascade;
}

function customJoin(given: unknown, subject: string, near: unknown, far: unknown): Typed | undefined {
  if (given === undefined) return undefined;
  const join = typeof given === 'function' ? callThunk(given, subject, near, far) : given;
  if (join instanceof Typed && ['boolean', 'unknown'].includes(join.node.type.name)) return join;
  throw new MappingError(`The joins of ${subject} must be conditions, or functions that return one.`);
}

type Joins = Pick<Relationship, 'primaryJoin' | 'secondaryJoin' | 'foreignKey' | 'association' | 'through'>;

function directJoin(
  declared: Declared,
  inverse: Declared | undefined,
  ownerRef: EntityRef,
  targetRef: EntityRef,
): Joins {
  const { subject, spec } = declared;
  const custom = customJoin(spec.options.primaryJoin, subject, ownerRef.source, targetRef.source);
  const namesEntity = (node: Expr) => fieldRefOf(node) !== undefined && !fieldRefOf(node)?.owner.alias;
  if (
    custom &&
    !declared.target.alias &&
    ownerRef.mapper.root === targetRef.mapper.root &&
    findOwn([custom.node], namesEntity).length > 0
  ) {
    throw new MappingError(
      `${subject} joins an entity to itself, so its primaryJoin must tell the sides apart: (owner, target) => condition.`,
    );
  }
  const [child, parent] = spec.kind === 'belongsTo' ? [ownerRef, targetRef] : [targetRef, ownerRef];
  const candidates = mentioned(
    named(keysBetween(child.mapper, parent.mapper), spec.options.foreignKey ?? inverse?.spec.options.foreignKey),
    custom,
  );
  const isFree = custom && (candidates.length === 0 || (candidates.length > 1 && spec.options.viewOnly));
  const foreignKey = isFree ? undefined : single(candidates, subject, child.mapper, parent.mapper);
  const primaryJoin = custom?.node ?? keyCondition(foreignKey as ForeignKey, child, parent);
  return { primaryJoin, secondaryJoin: undefined, foreignKey, association: undefined, through: undefined };
}

function associationJoins(
  declared: Declared,
  inverse: Declared | undefined,
  ownerRef: EntityRef,
  targetRef: EntityRef,
): Joins {
  const {
    subject,
    through,
    spec: { options },
  } = declared;
  const primary = customJoin(options.primaryJoin, subject, ownerRef.source, options.through);
  const secondary = customJoin(options.secondaryJoin, subject, options.through, targetRef.source);
  const isEntity = through instanceof EntityRef && !through.alias?.subquery;
  const middle = isEntity ? through.mapper : undefined;
  const toOwners = middle ? mentioned(named(keysBetween(middle, ownerRef.mapper), options.foreignKey), primary) : [];
  const toTargets = middle
    ? mentioned(named(keysBetween(middle, targetRef.mapper), inverse?.spec.options.foreignKey), secondary)
    : [];
  if (primary && secondary && (toOwners.length === 0 || toTargets.length === 0)) {
    return {
      primaryJoin: primary.node,
      secondaryJoin: secondary.node,
      foreignKey: undefined,
      association: undefined,
      through,
    };
  }
  if (!isEntity || !middle)
    throw new MappingError(`${subject} goes through a subquery, so it needs both primaryJoin and secondaryJoin.`);
  const without = (keys: readonly ForeignKey[], others: readonly ForeignKey[]) =>
    others.length === 1 ? keys.filter((key) => key !== others[0]) : keys;
  const toOwner = single(without(toOwners, toTargets), subject, middle, ownerRef.mapper);
  const association: Association = {
    mapper: middle,
    toOwner,
    toTarget: single(without(toTargets, [toOwner]), subject, middle, targetRef.mapper),
  };
  return {
    primaryJoin: primary?.node ?? keyCondition(toOwner, through, ownerRef),
    secondaryJoin: secondary?.node ?? keyCondition(association.toTarget, through, targetRef),
    foreignKey: undefined,
    association,
    through,
  };
}

export function buildRelationship(declared: Declared, inverse: Declared | undefined): Relationship {
  const {
    owner,
    key,
    subject,
    spec: { kind, options },
  } = declared;
  const target = declared.target.mapper;
  const ownerRef = new EntityRef(owner, {});
  const targetRef = declared.target.alias ? declared.target : new EntityRef(target, {});
  const joins = (kind === 'manyToMany' ? associationJoins : directJoin)(declared, inverse, ownerRef, targetRef);
  const overSubquery = targetRef.alias?.subquery !== undefined;
  const viewOnly = options.viewOnly === true || overSubquery || (!joins.foreignKey && !joins.association);
  const order =
    typeof options.orderBy === 'function' ? callThunk(options.orderBy, subject, targetRef.source) : options.orderBy;
  return {
    key,
    subject,
    kind,
    owner,
    target,
    ownerRef,
    targetRef,
    viewOnly,
    ...joins,
    many: kind === 'hasMany' || kind === 'manyToMany',
    orderBy: [order ?? []].flat().map((term) => orderTerm(term, `orderBy of ${subject}`)),
    plain: !overSubquery && options.primaryJoin === undefined && options.secondaryJoin === undefined,
    cascade: cascadesOf(declared, viewOnly),
    cascadeBackrefs: options.cascadeBackrefs ?? true,
    passiveDeletes: options.passiveDeletes ?? false,
    singleParent: options.singleParent ?? false,
    load: options.load,
    inverse: undefined,
  };
}

export function areOpposite(a: Relationship, b: Relationship): boolean {
  if (a.association && b.association)
    return a.association.toOwner === b.association.toTarget && a.association.toTarget === b.association.toOwner;
  return (
    a.foreignKey === b.foreignKey && (a.viewOnly || b.viewOnly || (a.kind === 'belongsTo') !== (b.kind === 'belongsTo'))
  );
}
