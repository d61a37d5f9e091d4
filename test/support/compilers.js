import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

export const COMPILERS = { 5.9: 'typescript-5', 7: 'typescript' };

/** Gives what a version of TypeScript has to say about a project, which is nothing if all is well. */
export function typeCheck(version, project) {
  return promisify(execFile)(process.execPath, [`node_modules/${COMPILERS[version]}/bin/tsc`, '-p', project]).then(
    ({ stdout }) => stdout,
    (error) => error.stdout || error.message,
  );
}
