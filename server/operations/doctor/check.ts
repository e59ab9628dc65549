import { cleanName } from '../../core/text.ts';

export interface Check {
  name: string;
  status: 'ok' | 'warning' | 'failed';
  detail: string;
  /** Absent when all is well, or when the detail already says what to do. */
  fix?: string;
}

/** The three findings of one check. Other servers' words end up in them, so each is made one harmless line. */
export function findings(name: string): Record<Check['status'], (detail: string, fix?: string) => Check> {
  const finding =
    (status: Check['status']) =>
    (detail: string, fix?: string): Check => ({ name, status, detail: cleanName(detail), fix });
  return { ok: finding('ok'), warning: finding('warning'), failed: finding('failed') };
}
