import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import test from 'ava';

test('the public types infer what they should, and reject mistakes', (t) => {
  const { status, stdout } = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'test/types'], {
    encoding: 'utf8',
  });
  t.deepEqual({ status, stdout }, { status: 0, stdout: '' });
});

test('no declaration holds any', (t) => {
  const files = readdirSync('dist', { recursive: true }).filter((name) => name.endsWith('.d.ts'));
  const code = (name) => readFileSync(`dist/${name}`, 'utf8').replace(/\/\*[\s\S]*?\*\/|'[^'\n]*'|"[^"\n]*"/g, '');
  t.true(files.length > 100);
  t.deepEqual(
    files.filter((name) => /\bany\b(?!\()/.test(code(name))),
    [],
  );
});
