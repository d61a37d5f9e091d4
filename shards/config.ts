import type { Migrations } from './migrations/files.js';
import type { ClusterOptions } from './runtime.js';

/** The default export of `shardwise.config.js`, which the command reads. */
export interface Config extends ClusterOptions {
  /** A folder, from where the file is. The default is `migrations`. */
  readonly migrations?: Migrations;
}
