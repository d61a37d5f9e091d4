import { writeFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { isAvailable } from '../test/support/databases.js';
import { chart } from './chart.js';
import { peers } from './peers.js';
import { scale } from './scale.js';
import { synchronization } from './synchronization.js';
import { asTable } from './tables.js';

const SUITES = { peers, scale, synchronization };
const HELP = `npm run bench -- [${Object.keys(SUITES).join('] [')}] [options]
  --json            print JSON, not tables
  --chart <file>    draw the synchronization results as SVG
  --engine <name>   only sqlite, postgres or mysql; may be repeated
  --only <a,b>      only these works, peers, kinds of write or scale cases
  --rounds <n>      the base number of timed rounds (7)
  --full            every combination in synchronization`;

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    json: { type: 'boolean' },
    chart: { type: 'string' },
    engine: { type: 'string', multiple: true, default: ['sqlite', 'postgres', 'mysql'] },
    only: { type: 'string' },
    rounds: { type: 'string', default: '7' },
    full: { type: 'boolean' },
    help: { type: 'boolean' },
  },
});
if (flags.help || positionals.some((name) => !(name in SUITES))) {
  console.log(HELP);
  process.exit(flags.help ? 0 : 2);
}

const settings = {
  rounds: Number(flags.rounds),
  engines: flags.engine.filter(isAvailable),
  full: flags.full,
  wants: (name) => flags.only?.split(',').includes(name) ?? true,
};
const report = {
  machine: `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}`,
};
if (!flags.json) console.log(`${report.machine}. Medians, ± half the distance between the quartiles.`);
for (const suite of positionals.length > 0 ? positionals : Object.keys(SUITES)) {
  const started = performance.now();
  report[suite] = [];
  for await (const result of SUITES[suite](settings)) report[suite].push(result);
  if (!flags.json && report[suite].length > 0) console.log(`\n${asTable(suite, report[suite])}\n`);
  console.error(`${suite} took ${Math.round((performance.now() - started) / 1000)} s`);
}
if (flags.chart) writeFileSync(flags.chart, chart(report.synchronization));
if (flags.json) console.log(JSON.stringify(report, null, 2));
