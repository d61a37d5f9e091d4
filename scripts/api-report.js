// Compares the built types with the reports in api/. With --write, it rewrites the reports.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const localBuild = process.argv.includes('--write');
const entries = Object.entries(JSON.parse(readFileSync('package.json', 'utf8')).exports).filter(
  ([, { types }]) => types,
);
const reportTempFolder = mkdtempSync(join(tmpdir(), 'shardwise-api-'));
const compilerOptions = {
  target: 'es2023',
  lib: ['es2023', 'esnext.disposable'],
  module: 'nodenext',
  types: ['node'],
  skipLibCheck: true,
};

for (const [path, { types }] of entries) {
  const configObject = {
    projectFolder: resolve('.'),
    mainEntryPointFilePath: resolve(types),
    newlineKind: 'lf',
    compiler: { overrideTsconfig: { compilerOptions, files: [types] } },
    apiReport: {
      enabled: true,
      reportFileName: path === '.' ? 'shardwise' : path.slice(2),
      reportFolder: resolve('api'),
      reportTempFolder,
      // A type without a public name still decides which programs compile.
      includeForgottenExports: true,
    },
    messages: { compilerMessageReporting: { default: { logLevel: 'error' } } },
  };
  const config = ExtractorConfig.prepare({ configObject, packageJsonFullPath: resolve('package.json') });
  if (!Extractor.invoke(config, { localBuild, printApiReportDiff: !localBuild }).succeeded) process.exitCode = 1;
}
rmSync(reportTempFolder, { recursive: true });
if (process.exitCode)
  console.error('The public API differs from api/. If every earlier program still works, run: npm run api');
