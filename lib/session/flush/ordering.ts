import { InvalidValueError } from '../../errors.js';
import type { Catalog } from '../../mapping/catalog.js';
import type { Mapper } from '../../mapping/mapper.js';
import type { Field } from '../../mapping/model.js';
import type { ObjectState } from '../../objects/state.js';
import { LazySet } from '../../small-collections.js';
import { getOrCreate, NONE, unique } from '../../support.js';

/** `clear` sets fields to NULL ahead of a row's own write, and `patch` fills them in after it. Both only break cycles. */
export type StepKind = 'clear' | 'insert' | 'update' | 'patch' | 'delete';

export interface Step {
  readonly kind: StepKind;
  readonly state: ObjectState;
  /** For an insert or update, the fields to leave NULL for now. For a clear or patch, the fields to write. */
  fields: readonly Field[];
  readonly waitsFor: LazySet<Wait>;
  readonly awaitedBy: LazySet<Wait>;
}

/** One step must run before another. */
export interface Wait {
  readonly first: Step;
  readonly second: Step;
  /** NULL in these fields removes the need: in `second`'s row for `'withhold'`, and in `first`'s for `'clear'`. */
  readonly relief?: { readonly by: 'withhold' | 'clear'; readonly fields: readonly Field[] } | undefined;
}

export function newStep(kind: StepKind, state: ObjectState, fields: readonly Field[] = NONE): Step {
  return { kind, state, fields, waitsFor: new LazySet(), awaitedBy: new LazySet() };
}

export function order(first: Step, second: Step, relief?: Wait['relief']): void {
  const wait = { first, second, relief: relief && relief.fields.length > 0 ? relief : undefined };
  first.awaitedBy.add(wait);
  second.waitsFor.add(wait);
}

function cycleFrom(start: Step, done: ReadonlySet<Step>): Wait[] {
  const path = new Map<Step, Wait>();
  let step = start;
  while (!path.has(step)) {
    const wait = [...step.waitsFor].find(({ first }) => !done.has(first)) as Wait;
    path.set(step, wait);
    step = wait.first;
  }
  return [...path.values()].slice([...path.keys()].indexOf(step));
}

/** Takes one wait out of a cycle, and gives the step that makes up for it. */
function breakCycle(cycle: readonly Wait[]): { wait: Wait; added: Step } {
  const wait = cycle.find(({ relief }) => relief);
  if (!wait?.relief) {
    const names = unique(cycle.map(({ first }) => first.state.mapper.name)).join(' and ');
    throw new InvalidValueError(
      `Rows of ${names} wait for each other in a cycle that no order of writes can satisfy. Make one of its foreign keys nullable(), or flush in two steps.`,
    );
  }
  const { first, second, relief } = wait;
  first.awaitedBy.delete(wait);
  second.waitsFor.delete(wait);
  const added =
    relief.by === 'clear'
      ? newStep('clear', first.state, relief.fields)
      : newStep('patch', second.state, relief.fields);
  for (const step of new Set([first, second])) relief.by === 'clear' ? order(added, step) : order(step, added);
  if (relief.by === 'withhold') second.fields = [...second.fields, ...relief.fields];
  return { wait, added };
}

/** Adds the steps that it takes to leave no cycle. */
function breakCycles(steps: Step[]): void {
  const done = new Set<Step>();
  const finish = (candidates: Step[]) => {
    for (const step of candidates) {
      if (done.has(step) || [...step.waitsFor].some(({ first }) => !done.has(first))) continue;
      done.add(step);
      for (const { second } of step.awaitedBy) candidates.push(second);
    }
  };
  finish([...steps]);
  for (const step of steps) {
    while (!done.has(step)) {
      const { wait, added } = breakCycle(cycleFrom(step, done));
      steps.push(added);
      finish([added, wait.second, wait.first]);
    }
  }
}

const KINDS: readonly StepKind[] = ['clear', 'insert', 'update', 'patch', 'delete'];

/** A row may share an INSERT with the row that it points at, if it comes after it and has its key. */
const insertsInOrder = (mapper: Mapper): boolean => mapper.parts.length === 1 && !mapper.primaryKey[0].column.serial;

function inBatches(steps: readonly Step[], catalog: Catalog): Step[][] {
  const size = catalog.mappers.length;
  const priority = ({ kind, state }: Step) =>
    KINDS.indexOf(kind) * size +
    (kind === 'delete' ? size - 1 - catalog.rank(state.mapper) : catalog.rank(state.mapper));
  const waiting = new Map<Step, number>();
  const ready = new Map<number, Step[]>();
  const admit = (step: Step) => getOrCreate(ready, priority(step), () => []).push(step);
  for (const step of steps) step.waitsFor.size === 0 ? admit(step) : waiting.set(step, step.waitsFor.size);
  const batches: Step[][] = [];
  while (ready.size > 0) {
    const next = Math.min(...ready.keys());
    const batch = ready.get(next) as Step[];
    const grows = batch[0].kind === 'insert' && insertsInOrder(batch[0].state.mapper);
    if (!grows) ready.delete(next);
    for (const step of batch) {
      if (step.awaitedBy.size === 0) continue;
      for (const { second } of step.awaitedBy) {
        const left = (waiting.get(second) as number) - 1;
        waiting.set(second, left);
        if (left === 0) admit(second);
      }
    }
    if (grows) ready.delete(next);
    batches.push(batch);
  }
  return batches;
}

/** Batches of one kind and entity each, as few and as large as the waits allow: parents in first, and out last. */
export function schedule(given: readonly Step[], catalog: Catalog): Step[][] {
  const batches = inBatches(given, catalog);
  if (batches.reduce((count, batch) => count + batch.length, 0) === given.length) return batches;
  const steps = [...given];
  breakCycles(steps);
  return inBatches(steps, catalog);
}
