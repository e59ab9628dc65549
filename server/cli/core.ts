import type { Settings } from '../config/settings.ts';
import type { Core } from '../core/core.ts';
import { openCore } from '../core/core.ts';
import type { Actor } from '../core/principal.ts';

export const ACTOR: Actor = { name: 'command line' };

/** Opens the database for one command, beside any server that is running. */
export async function withCore<T>(settings: Settings, work: (core: Core) => Promise<T>): Promise<T> {
  const core = await openCore(settings);
  return work(core).finally(core.close);
}
