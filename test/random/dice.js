import fc from 'fast-check';

/** Choices come from a list of numbers, so that fast-check can shrink a case: a shorter list or smaller numbers give simpler ones. */
export class Dice {
  #numbers;
  #at = 0;

  constructor(numbers) {
    this.#numbers = numbers;
  }

  #next() {
    return (this.#numbers[this.#at++] ?? 0) / 65536;
  }

  int(low, high) {
    return low + Math.floor(this.#next() * (high - low + 1));
  }

  chance(probability) {
    return this.#next() > 1 - probability;
  }

  pick(items) {
    return items[this.int(0, items.length - 1)];
  }

  /** Calls one of the functions, given as [weight, function]. The first should be the simplest. */
  weighted(choices) {
    let left = this.#next() * choices.reduce((sum, [weight]) => sum + weight, 0);
    for (const [weight, choose] of choices) {
      left -= weight;
      if (left < 0) return choose();
    }
    return choices[0][1]();
  }

  times(low, high, make) {
    return Array.from({ length: this.int(low, high) }, (_, i) => make(i));
  }
}

export const choices = (length) =>
  fc.noBias(fc.array(fc.integer({ min: 0, max: 65535 }), { minLength: length, maxLength: length }));

/** SEED and CASES in the environment pick another run, or a longer one. */
export const seed = Number(process.env.SEED ?? 1);
export const cases = (usual) => Number(process.env.CASES ?? usual);

export const checkSettings = (numRuns, offset = 0) => ({
  seed: seed * 100_003 + offset,
  numRuns,
  includeErrorInReport: true,
  endOnFailure: !process.env.SHRINK,
});
