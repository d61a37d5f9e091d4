/** PostgreSQL cuts names at 63 bytes, and no engine allows fewer. */
export const MAX_NAME_BYTES = 63;

export function shorten(name: string, bytes: number): string {
  if (name.length * 3 <= bytes) return name;
  const characters = [...name];
  while (Buffer.byteLength(characters.join('')) > bytes) characters.pop();
  return characters.join('');
}

/** Hands out names that differ from each other, also on engines that ignore case: `id`, `id_1`, `id_2`. */
export class NameSet {
  readonly #taken = new Set<string>();

  claim(wanted: string): string {
    const name = shorten(wanted, MAX_NAME_BYTES);
    return this.#take(name) ? name : this.claimNumbered(wanted);
  }

  claimNumbered(stem: string): string {
    for (let n = 1; ; n++) {
      const name = `${shorten(stem, MAX_NAME_BYTES - 1 - String(n).length)}_${n}`;
      if (this.#take(name)) return name;
    }
  }

  #take(name: string): boolean {
    const before = this.#taken.size;
    return this.#taken.add(name.toLowerCase()).size > before;
  }
}
