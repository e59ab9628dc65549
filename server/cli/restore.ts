import { resolve } from 'node:path';
import type { Settings } from '../config/settings.ts';
import { readTextFile } from '../config/text-file.ts';
import { describeDatabase } from '../db/connect.ts';
import { restoreBackup } from '../operations/backup/restore.ts';
import { describeRows } from './backup.ts';
import { print, remark, withProgress } from './output.ts';

export async function restoreCommand(
  settings: Settings,
  file: string,
  { oldKeyFile }: { oldKeyFile?: string },
): Promise<void> {
  const oldKey = oldKeyFile === undefined ? undefined : readTextFile(resolve(oldKeyFile)).replace(/\n+$/, '');
  const { takenAt, rows } = await withProgress((progress) =>
    restoreBackup(settings, resolve(file), { oldKey, progress }),
  );
  print(`Restored ${describeRows(rows)} into ${describeDatabase(settings)}`);
  remark(
    `Warning: revocations made since ${takenAt} are undone. Whoever was deactivated, deleted or demoted after that ` +
      'time is back, and so is every token, password and passkey of that time. Revoke them again.',
  );
  remark('Everyone has to sign in anew. If a server is running on this database, restart it.');
}
