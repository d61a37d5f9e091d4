/** SQL text with its parameters, as a driver takes them. */
export interface BoundSql {
  readonly sql: string;
  readonly params: readonly unknown[];
}

/** Text that already holds `?` placeholders, with their values. */
class Block {
  readonly bound: BoundSql;

  constructor(bound: BoundSql) {
    this.bound = bound;
  }
}

/**
 * Hands out marks for values and replaces them at the end, so that a dialect may repeat and reorder the pieces of a
 * statement freely. No name or fragment holds a NUL, which is what sets a mark off.
 */
export class Parameters {
  readonly #values: unknown[] = [];

  bind(value: unknown): string {
    return `\0${this.#values.push(value) - 1}\0`;
  }

  bindBlock(bound: BoundSql): string {
    return this.bind(new Block(bound));
  }

  /** `numbered` writes a placeholder from its position; without it each use of a value is a `?` of its own. */
  finish(text: string, numbered?: (position: number) => string): BoundSql {
    const pieces = text.split('\0');
    let params: unknown[] = [];
    const positions: number[] = [];
    let sql = pieces[0];
    for (let i = 1; i < pieces.length; i += 2) {
      const index = Number(pieces[i]);
      const value = this.#values[index];
      if (value instanceof Block) {
        sql += value.bound.sql;
        params = params.concat(value.bound.params);
      } else if (numbered) {
        positions[index] ??= params.push(value);
        sql += numbered(positions[index]);
      } else {
        params.push(value);
        sql += '?';
      }
      sql += pieces[i + 1];
    }
    return { sql, params };
  }
}
