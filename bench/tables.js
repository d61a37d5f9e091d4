const figure = (value) => (value >= 100 ? value.toFixed(0) : value >= 10 ? value.toFixed(1) : value.toFixed(2));
const spreadOf = ({ spread }) => (spread === undefined ? '' : ` ±${(spread * 50).toFixed(0)}%`);

function table(heads, rows) {
  const widths = heads.map((head, i) => Math.max(head.length, ...rows.map((row) => String(row[i]).length)));
  const line = (cells) => `| ${cells.map((cell, i) => String(cell).padEnd(widths[i])).join(' | ')} |`;
  return [line(heads), line(widths.map((width) => '-'.repeat(width))), ...rows.map(line)].join('\n');
}

const TABLES = {
  peers(results) {
    const names = [...new Set(results.flatMap(({ times }) => Object.keys(times)))].slice(1);
    const cell = (own) => (own ? figure(own.ratio) + spreadOf(own) : '');
    const rows = results.map(({ work, engine, times }) => [
      work,
      engine,
      figure(times.raw.ms) + spreadOf(times.raw),
      ...names.map((name) => cell(times[name])),
    ]);
    return `Time as a multiple of the raw driver's\n\n${table(['work', 'engine', 'raw ms', ...names], rows)}`;
  },
  synchronization(results) {
    const cell = (own) =>
      `${figure(own.ms)}${spreadOf(own)} ${own.statements}/${own.rowsFetched}/${own.megabytes.toFixed(1)}`;
    const rows = results.map((point) => [
      point.engine,
      point.shards,
      point.delayMs,
      point.kind,
      point.loaded,
      `${point.matched * 100}%`,
      ...Object.values(point.times).map(cell),
      figure(point.autoRatio),
    ]);
    const heads = [
      'engine',
      'shards',
      'delay',
      'write',
      'loaded',
      'matched',
      ...Object.keys(results[0].times),
      'auto / best exact',
    ];
    return `Milliseconds, then statements / rows fetched / megabytes allocated\n\n${table(heads, rows)}`;
  },
  scale(results) {
    const rows = results.map((own) => [
      own.title,
      own.ms?.map(figure).join(' / ') ?? '',
      figure(own.value) + spreadOf(own),
      ...(own.most === undefined ? ['', ''] : [figure(own.most), own.value <= own.most ? 'met' : 'MISSED']),
    ]);
    return table(['what', 'ms', 'measured', 'at most', ''], rows);
  },
};

export const asTable = (suite, results) => TABLES[suite](results);
