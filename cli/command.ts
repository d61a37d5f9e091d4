import type { Project } from './config.js';
import type { Flag, Usage } from './usage.js';

export interface Call extends Project {
  readonly args: readonly string[];
  readonly flags: Readonly<Partial<Record<Flag, string | boolean>>>;
  readonly signal: AbortSignal;
  progress(stage: string, detail?: string): void;
}

export interface Outcome {
  /** What `--json` prints. */
  readonly result: unknown;
  readonly text: string;
  readonly needsAttention?: boolean;
  /** It is a migration to be saved, which masking would change. */
  readonly isVerbatim?: boolean;
}

export interface Command extends Usage {
  run(call: Call): Promise<Outcome>;
}
