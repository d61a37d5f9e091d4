import assert from 'node:assert/strict';

const quantile = (sorted, share) => {
  const at = (sorted.length - 1) * share;
  return sorted[Math.floor(at)] + (sorted[Math.ceil(at)] - sorted[Math.floor(at)]) * (at % 1);
};

/** The median, and the distance between the quartiles as a share of it. */
export function summarize(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  const ms = quantile(sorted, 0.5);
  return { ms, spread: (quantile(sorted, 0.75) - quantile(sorted, 0.25)) / ms };
}

/**
 * Times contenders in turns, in an order that rotates, so that a slow moment of the machine hits them alike. Each is
 * `{ run, before?, after? }`. Only `run` is timed; `after` turns its value into a result that all must agree on.
 */
export async function compare(contenders, { rounds, warmUps = 1, agree = true }) {
  const names = Object.keys(contenders);
  const samples = new Map(names.map((name) => [name, []]));
  for (let round = -warmUps; round < rounds; round++) {
    const results = [];
    for (const i of names.keys()) {
      const name = names[(i + round + warmUps) % names.length];
      const { before, run, after = (value) => value } = contenders[name];
      const prepared = await before?.();
      // One contender's garbage must not be collected on another's time.
      globalThis.gc({ type: 'minor' });
      const started = performance.now();
      const value = await run(prepared);
      if (round >= 0) samples.get(name).push(performance.now() - started);
      results.push([name, await after(value, prepared)]);
    }
    for (const [name, result] of agree ? results : [])
      assert.deepEqual(result, results[0][1], `${name} and ${results[0][0]} disagree`);
  }
  return Object.fromEntries(names.map((name) => [name, summarize(samples.get(name))]));
}

export function heapInUse() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

export const range = (length, first = 1) => Array.from({ length }, (_, i) => first + i);

/** Calls `work` with 0, 1 and so on, one call after another, and gives the values. */
export async function inTurn(times, work) {
  const values = [];
  for (let i = 0; i < times; i++) values.push(await work(i));
  return values;
}
