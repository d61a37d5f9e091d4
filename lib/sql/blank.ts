/** Stands where a value would, so that a statement can be compiled once and run with many. */
export class Blank {
  readonly index: number;
  readonly #convert: ((value: unknown) => unknown) | undefined;

  constructor(index: number, convert?: (value: unknown) => unknown) {
    this.index = index;
    this.#convert = convert;
  }

  /** The blank for what `next` makes of this one's value. */
  map(next: (value: unknown) => unknown): Blank {
    const convert = this.#convert;
    return new Blank(this.index, convert ? (value) => next(convert(value)) : next);
  }

  valueIn(values: readonly unknown[]): unknown {
    return this.#convert ? this.#convert(values[this.index]) : values[this.index];
  }
}

export function fillBlanks(params: readonly unknown[], values: readonly unknown[]): unknown[] {
  return params.map((param) =>
    param instanceof Blank ? param.valueIn(values) : Array.isArray(param) ? fillBlanks(param, values) : param,
  );
}
