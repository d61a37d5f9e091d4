import { RoutingError } from '../../lib/errors.js';
import { BUILT_IN, type ChooserContext } from './chooser.js';

/** What the cluster keeps for the built-in choosers. */
export interface ChooserServices {
  /** The shard that the stored bucket map gives a normalised key. */
  bucketOwner(key: string): string;
  /** The stored directory's shard for each normalised key. With `assign`, a new key is placed. */
  directory(
    keys: readonly string[],
    assign: ((index: number) => Promise<string>) | undefined,
  ): Promise<(string | undefined)[]>;
}

export function servicesOf(context: ChooserContext | undefined, chooser: string): ChooserServices {
  const services = (context as { [BUILT_IN]?: ChooserServices } | undefined)?.[BUILT_IN];
  if (!services)
    throw new RoutingError(
      `${chooser} works from what a cluster stores. Pass on the context that your chooser is given, or call cluster.locate(key).`,
    );
  return services;
}
