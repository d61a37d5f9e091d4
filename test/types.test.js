import { execFile } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import test from 'ava';
import ts from 'typescript-5';
import { COMPILERS, typeCheck } from './support/compilers.js';

function ring(size) {
  const name = (i) => `E${(i + size) % size}`;
  const entities = Array.from(
    { length: size },
    (_, i) => `
    export class ${name(i)} extends entity('e${i}', {
      id: integer().primaryKey().generated(),
      label: text(),
      nextId: integer().nullable().references(() => ${name(i + 1)}.c.id),
      next: () => belongsTo(${name(i + 1)}, { inverse: 'previous' }),
      previous: () => hasMany(${name(i - 1)}, { inverse: 'next' }),
    }) {}`,
  );
  return `import { belongsTo, entity, hasMany, integer, select, type Session, text } from 'shardwise';
    ${entities.join('')}
    export async function walk(session: Session) {
      const first = await session.one(select(E0).join(E0.c.next).where(E1.c.label.eq('x')));
      const label: string | undefined = first.next?.next?.previous.at(0)?.label;
      // @ts-expect-error
      const wrong: number | undefined = first.previous.at(0)?.label;
      return [label, wrong];
    }`;
}

for (const version of Object.keys(COMPILERS)) {
  test.serial(`the public types infer what they should, and reject mistakes, on TypeScript ${version}`, async (t) => {
    t.is(await typeCheck(version, 'test/types'), '');
  });

  test.serial(`a ring of 200 entities checks on TypeScript ${version}`, async (t) => {
    const folder = '.cache/ring';
    mkdirSync(folder, { recursive: true });
    t.teardown(() => rmSync(folder, { recursive: true }));
    writeFileSync(`${folder}/ring.ts`, ring(200));
    writeFileSync(
      `${folder}/tsconfig.json`,
      JSON.stringify({ extends: '../../test/types/tsconfig.json', include: ['*.ts'] }),
    );
    t.is(await typeCheck(version, folder), '');
  });
}

test('the built API is the one that api/ records', async (t) => {
  const { stdout, stderr, code } = await promisify(execFile)(process.execPath, ['scripts/api-report.js']).catch(
    (error) => error,
  );
  t.is(code, undefined, stdout + stderr);
});

test('every export has a doc comment', (t) => {
  const files = Object.values(JSON.parse(readFileSync('package.json', 'utf8')).exports).flatMap(
    ({ types }) => types ?? [],
  );
  const program = ts.createProgram(files, { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
  const checker = program.getTypeChecker();
  const symbols = files.flatMap((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))),
  );
  const commentOf = (symbol) =>
    (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol).getDocumentationComment(checker);
  t.true(symbols.length > 100);
  t.deepEqual(
    symbols.filter((symbol) => commentOf(symbol).length === 0).map(({ name }) => name),
    [],
  );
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
