import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import test from 'ava';
import { JITI, runScript } from './support/child.js';

test('the tour shows a routed read, a merged page and total, and both ways of fetching', async (t) => {
  const { stdout } = await promisify(execFile)(process.execPath, ['examples/tour.js']);
  const expected = [
    /routed read asked shard \w: Cleo/,
    /20 invoices total 1407\.00, merged from a, b, c, d/,
    /with RETURNING\n +UPDATE .* RETURNING/,
    /with a pre-SELECT\n +SELECT .*\n +UPDATE/,
    /now reads 87\.50, 80\.00, 79\.10, 72\.50/,
  ];
  for (const line of expected) t.regex(stdout, line);
});

test("the README's example prints what its comments say", async (t) => {
  const [, source] = /```js\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'));
  t.is(await runScript(source), '19.80\n19.80');
});

test('weather stations go to their continents, and readings follow them', async (t) => {
  const { stdout } = await promisify(execFile)(process.execPath, [JITI, 'examples/weather/main.ts']);
  t.deepEqual(stdout.trim().split('\n'), [
    'Dublin is on middle, its readings on middle',
    'Nairobi is on middle, its readings on middle and middle',
    'Quito is on west, its readings on west and west',
    'Tokyo is on east, its readings on east and east',
    'Warmest: Nairobi 21, Quito 15',
    'A query for Ireland and Kenya asks: middle',
    'Antarctica is refused: ROUTING',
  ]);
});
