import pMap from 'p-map';

/**
 * Runs `work` for each item, at most `concurrency` at once, and gives the results in order. After a failure nothing new
 * starts, and what has started ends before the failure is thrown, so that no connection is left busy.
 */
export async function fanOut<T, R>(
  items: readonly T[],
  concurrency: number,
  work: (item: T) => Promise<R>,
): Promise<R[]> {
  if (items.length === 1) return [await work(items[0])];
  const failures: unknown[] = [];
  const attempt = async (item: T) =>
    failures.length > 0 ? undefined : work(item).catch((error) => void failures.push(error));
  const results = await pMap(items, attempt, { concurrency });
  if (failures.length > 0) throw failures[0];
  return results as R[];
}
