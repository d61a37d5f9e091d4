import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import * as shardwise from 'shardwise';
import { typeCheck } from './support/compilers.js';

const read = (path) => readFileSync(path, 'utf8');
const MANUAL = readdirSync('docs')
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);
const PAGES = ['README.md', 'examples/README.md', ...MANUAL];

const PROVIDED = {
  shardwise: [...Object.keys(shardwise), ...['Chooser', 'Config', 'Migration'].map((name) => `type ${name}`)],
  ...Object.fromEntries(['sqlite', 'postgres', 'mysql', 'mssql'].map((engine) => [`shardwise/${engine}`, [engine]])),
  '../../test/docs/names.js': ['Customer', 'Invoice', 'Note', 'cluster', 'session'],
};

/** A snippet that imports anything must import all that it takes from the package. */
function asModule(page, snippet) {
  const isOwn = (name) => new RegExp(`^(export )?(class|const|function) ${name}\\b`, 'm').test(snippet);
  const imports = Object.entries(PROVIDED)
    .filter(([from]) => !(from.startsWith('shardwise') && /^import /m.test(snippet)))
    .map(([from, names]) => `import { ${names.filter((name) => !isOwn(name))} } from '${from}';`);
  return imports.join('') + snippet.replaceAll("from './", `from '../../${dirname(page)}/`);
}

test('the code in the docs compiles', async (t) => {
  // Inside the project, where the package can be imported by its name.
  const folder = '.cache/snippets';
  mkdirSync(folder, { recursive: true });
  t.teardown(() => rmSync(folder, { recursive: true }));
  for (const page of PAGES) {
    for (const { 1: snippet, index } of read(page).matchAll(/^```[jt]s\n(.*?)^```/gms)) {
      const line = read(page).slice(0, index).split('\n').length;
      writeFileSync(join(folder, `${page.replace('/', '_')}_${line}.ts`), asModule(page, snippet));
    }
  }
  t.true(readdirSync(folder).length >= 15);
  writeFileSync(
    join(folder, 'tsconfig.json'),
    JSON.stringify({ extends: '../../examples/tsconfig.json', include: ['*.ts'] }),
  );
  t.is(await typeCheck(7, folder), '');
});

test('the examples compile', async (t) => {
  t.is(await typeCheck(7, 'examples'), '');
});

test('every link leads to a file and a heading, and the README lists every page', (t) => {
  const anchors = (path) =>
    Array.from(read(path).matchAll(/^#+ (.*)/gm), ([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  for (const page of PAGES) {
    for (const [link, file, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const path = file ? join(dirname(page), file) : page;
      t.true(existsSync(path) && (!anchor || anchors(path).includes(anchor)), `${page}: ${link}`);
    }
  }
  t.deepEqual(
    MANUAL.filter((page) => !read('README.md').includes(`(${page})`)),
    [],
  );
});

test('the page on errors gives each class its code and a remedy', (t) => {
  const rows = Array.from(
    read('docs/errors.md').matchAll(/^\| `(\w+)` +\| `(\w+)` +\| \S.*\| \S.*\|$/gm),
    ([, name, code]) => [name, code],
  );
  const classes = Object.entries(shardwise).filter(([, type]) => type.prototype instanceof shardwise.ShardwiseError);
  t.deepEqual(
    Object.fromEntries(rows),
    Object.fromEntries(classes.map(([name, Type]) => [name, new Type([], []).code])),
  );
});
