// Draws the cost of each way to synchronize: a panel for each engine and share of rows matched.
const WAYS = {
  none: ['#888888', '2 3', 'synchronize: false'],
  evaluate: ['#009e73', '', 'evaluate'],
  returning: ['#0072b2', '', 'fetch, with RETURNING'],
  preselect: ['#e69f00', '', 'fetch, with a pre-SELECT'],
  auto: ['#d55e00', '6 3', 'auto'],
};
const ENGINES = { sqlite: 'SQLite', postgres: 'PostgreSQL', mysql: 'MariaDB', mixed: 'Mixed' };
const LOADED = [0, 100, 1000, 10_000];
const [WIDTH, HEIGHT, LEFT, TOP, GAP_X, GAP_Y] = [220, 130, 56, 84, 62, 58];

const label = (x, y, text, more = '') => `<text x="${x}" y="${y}" ${more}>${text}</text>`;

/** The axis starts at zero, so that heights compare. */
function panel(points, left, top) {
  const most = Math.max(...points.flatMap(({ times }) => Object.values(times).map(({ ms }) => ms)));
  const unit = 10 ** Math.floor(Math.log10(most / 3));
  const step = [1, 2, 5, 10].map((n) => n * unit).find((size) => size * 4 >= most);
  const ticks = Array.from({ length: Math.ceil(most / step) + 1 }, (_, i) => Number((i * step).toPrecision(3)));
  const x = (loaded) => (left + (LOADED.indexOf(loaded) * WIDTH) / (LOADED.length - 1)).toFixed(1);
  const y = (ms) => (top + HEIGHT * (1 - ms / ticks.at(-1))).toFixed(1);
  const [{ engine, matched }] = points;
  return [
    label(left, top - 10, `${ENGINES[engine]}, ${matched * 100}% matched`, 'font-weight="bold"'),
    ...ticks.map(
      (tick) =>
        `<path d="M${left} ${y(tick)}h${WIDTH}" stroke="#e4e4e4"/>${label(left - 6, Number(y(tick)) + 4, tick, 'text-anchor="end"')}`,
    ),
    ...LOADED.map((loaded) => label(x(loaded), top + HEIGHT + 16, loaded.toLocaleString('en'), 'text-anchor="middle"')),
    ...Object.entries(WAYS).map(
      ([way, [colour, dashes]]) =>
        `<polyline points="${points.map(({ loaded, times }) => `${x(loaded)},${y(times[way].ms)}`).join(' ')}" fill="none" stroke="${colour}" stroke-width="2" stroke-dasharray="${dashes}"/>`,
    ),
  ];
}

export function chart(results) {
  const shown = results.filter(
    ({ kind, shards, delayMs, loaded }) =>
      kind === 'update' && shards === 4 && delayMs === 0 && LOADED.includes(loaded),
  );
  const [engines, shares] = ['engine', 'matched'].map((axis) => [...new Set(shown.map((point) => point[axis]))]);
  const [width, height] = [LEFT + shares.length * (WIDTH + GAP_X) - 30, TOP + engines.length * (HEIGHT + GAP_Y) - 24];
  const title = 'Milliseconds for an update of a 10,000-row table on 4 shards, by the number of loaded objects';
  const legend = Object.values(WAYS).map(([colour, dashes, name], i) => {
    const at = LEFT + [0, 150, 255, 440, 640][i];
    return `<path d="M${at} 44h24" stroke="${colour}" stroke-width="2" stroke-dasharray="${dashes}"/>${label(at + 30, 48, name)}`;
  });
  const panels = engines.flatMap((engine, row) =>
    shares.flatMap((matched, column) =>
      panel(
        shown.filter((point) => point.engine === engine && point.matched === matched),
        LEFT + column * (WIDTH + GAP_X),
        TOP + row * (HEIGHT + GAP_Y),
      ),
    ),
  );
  const head = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" font-family="sans-serif" font-size="11" fill="#222">`;
  return `${[head, `<title>${title}</title>`, '<rect width="100%" height="100%" fill="#fff"/>', label(LEFT, 22, title, 'font-size="14"'), ...legend, ...panels, '</svg>'].join('\n')}\n`;
}
