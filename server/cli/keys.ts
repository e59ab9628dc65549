import type { Settings } from '../config/settings.ts';
import { isoTime } from '../core/time.ts';
import { databaseExists, noDatabase } from '../db/connect.ts';
import { rotateKeys } from '../identity/openid/keys.ts';
import { ACTOR, withCore } from './core.ts';
import { print } from './output.ts';

export async function rotate(settings: Settings): Promise<void> {
  if (!databaseExists(settings)) throw new Error(noDatabase(settings));
  const { kid, retired, until } = await withCore(settings, (core) => rotateKeys(core, ACTOR));
  print(`ID tokens are now signed with the key ${kid}.`);
  if (retired > 0) print(`The earlier key stays published until ${isoTime(until)}, when its tokens have expired.`);
}
