import { resolve } from 'node:path';
import type { Settings } from '../config/settings.ts';
import { counted } from '../core/text.ts';
import { type RowCounts, writeBackup } from '../operations/backup/backup.ts';
import { print, remark, UsageError, withProgress } from './output.ts';

export function describeRows({ users = 0, tokens = 0, audit = 0 }: RowCounts): string {
  return `${counted(users, 'user')}, ${counted(tokens, 'token')} and ${counted(audit, 'audit entry', 'audit entries')}`;
}

export async function backupCommand(settings: Settings, file: string): Promise<void> {
  if (file === '-' || file === '') throw new UsageError('Name a file: a backup is not written to standard output.');
  const path = resolve(file);
  // Stopping by way of an error removes the half-written file.
  const interruption = new AbortController();
  const interrupt = (): void => interruption.abort(new Error('Interrupted. No backup was written.'));
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt);

  const { rows, holdsEncryptionKey, unreadableSecrets } = await withProgress((progress) =>
    writeBackup(settings, path, { progress, signal: interruption.signal }),
  );
  print(`Backed up ${describeRows(rows)} to ${path}`);
  if (unreadableSecrets > 0) {
    remark(
      `Warning: the encryption key in force cannot decrypt ${counted(unreadableSecrets, 'stored secret')}. ` +
        'Restoring this file will need the key that can. Run: gatehouse doctor',
    );
  } else if (holdsEncryptionKey) {
    remark('The file holds the keys that Gatehouse generated. Guard it like a password.');
  } else {
    remark('The file does not hold ENCRYPTION_KEY. Keep a copy of that elsewhere: restoring needs it.');
  }
}
