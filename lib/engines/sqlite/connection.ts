import { setImmediate } from 'node:timers/promises';
import type { CompiledSql } from '../../sql/compiler/statements.js';
import { ignore } from '../../support.js';
import { type Connection, type Control, type Cursor, controlSql, type RawResult, type RunOptions } from '../engine.js';
import { throwIfAborted } from '../failures.js';
import type { Gate, Pass } from '../gate.js';
import type { Handle } from './database.js';
import { untilAborted, whenFree } from './waiting.js';

export interface ConnectionHome {
  readonly writers: Gate;
  readonly lockTimeoutMs: number;
  takeBack(handle: Handle, reusable: boolean): void;
}

export class SqliteConnection implements Connection {
  readonly cursorBlocks = true;
  readonly #handle: Handle;
  readonly #home: ConnectionHome;
  #pass: Pass | undefined;
  #begun = false;
  /** Savepoints asked for before the transaction had to begin. */
  readonly #postponed: Control[] = [];

  constructor(handle: Handle, home: ConnectionHome) {
    this.#handle = handle;
    this.#home = home;
  }

  async control(command: Control, options: RunOptions): Promise<void> {
    if (command.kind === 'begin') {
      if (command.write) await this.prepareWrite(options);
      // Reading committed rows needs no snapshot, and holding one could only make a later write fail.
      else if (command.isolation && command.isolation !== 'read committed') await this.#begin('BEGIN', options);
    } else if (command.kind === 'rollback') await this.#handle.call('rollback');
    else if (this.#begun) await this.#run(controlSql(command), options);
    else this.#postponed.push(command);
  }

  async prepareWrite(options: RunOptions): Promise<void> {
    this.#pass ??= await this.#home.writers.enter(options, this.#home.lockTimeoutMs);
    if (!this.#begun) await this.#begin('BEGIN IMMEDIATE', options);
  }

  async #begin(sql: string, options: RunOptions): Promise<void> {
    await this.#run(sql, options);
    this.#begun = true;
    for (const command of this.#postponed.splice(0)) await this.#run(controlSql(command), options);
  }

  #run(sql: string, options: RunOptions): Promise<RawResult> {
    return whenFree(
      () => this.#handle.call('query', { sql, params: [] }, false, false),
      options,
      this.#home.lockTimeoutMs,
    );
  }

  query(sql: CompiledSql, options: RunOptions): Promise<RawResult> {
    return whenFree(
      () => this.#handle.call('query', sql, options.bigIntegers === true, !this.#pass),
      options,
      this.#home.lockTimeoutMs,
    );
  }

  async cursor(sql: CompiledSql, options: RunOptions): Promise<Cursor> {
    await whenFree(
      () => this.#handle.call('openCursor', sql, options.bigIntegers === true),
      options,
      this.#home.lockTimeoutMs,
    );
    return {
      read: async () => {
        // An inline stream would otherwise never give timers, sockets or the garbage collector their turn.
        await setImmediate();
        throwIfAborted(options.signal);
        return untilAborted(this.#handle.call('readCursor'), options.signal);
      },
      close: async () => this.#handle.call('closeCursor'),
    };
  }

  release(reusable: boolean): void {
    this.#home.takeBack(this.#handle, reusable);
    this.#pass?.release();
  }
}

export async function closeHandle(handle: Handle): Promise<void> {
  await (async () => handle.call('close'))().catch(ignore);
}
