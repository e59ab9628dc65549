import { Readable } from 'node:stream';
import { z } from 'zod';
import { AUDIT_ACTIONS } from '../../core/audit-actions.ts';
import { pagingFields } from '../../core/paging.ts';
import { DAY, isoTime } from '../../core/time.ts';
import { guarded } from '../../http/guards/guards.ts';
import { renderPage } from '../../http/pages/render.ts';
import { queryInput, typedQuery } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { type AuditEntry, auditPosition, exportAudit, listAudit } from '../../identity/audit/log.ts';
import { listLocals, searchField, withQuery } from '../lists.ts';
import { ACTION_TITLES, describeEntry } from './wording.ts';

const CSV_PATH = '/api/audit.csv';
const COLUMNS = ['id', 'at', 'action', 'actor', 'target', 'address', 'detail'] as const;

const timeField = z.union(
  [z.iso.date(), z.iso.datetime({ offset: true })],
  'It must be a date such as 2030-01-31, or a time such as 2030-01-31T09:00:00Z.',
);

const auditFilter = z.object({
  user: searchField,
  app: searchField,
  action: z.enum(AUDIT_ACTIONS, `It must be one of ${AUDIT_ACTIONS.join(', ')}.`).optional(),
  since: timeField.transform((text) => Date.parse(text)).optional(),
  // A bare date includes that day.
  until: timeField.transform((text) => Date.parse(text) + (text.includes('T') ? 0 : DAY)).optional(),
});
const auditQuery = auditFilter.extend(pagingFields(auditPosition));

/** Where the list separator is a semicolon, a spreadsheet starts a new cell at one. Escaped, it is the same JSON. */
function detailCell({ detail }: AuditEntry): string {
  return JSON.stringify(detail).replaceAll(';', '\\u003b');
}

async function* csvOf(batches: AsyncIterable<AuditEntry[]>): AsyncGenerator<string> {
  const { stringify } = await import('csv-stringify/sync');
  const options = { columns: COLUMNS, record_delimiter: 'windows', escape_formulas: true } as const;
  // Without the byte order mark, Excel does not read the file as UTF-8.
  yield `\ufeff${COLUMNS.join(',')}\r\n`;
  for await (const entries of batches) {
    const records = entries.map((entry) => ({ ...entry, detail: detailCell(entry) }));
    yield stringify(records, options);
  }
}

export function auditRoutes(router: Routes, services: Services): void {
  async function page(ctx: Context): Promise<void> {
    const found = await listAudit(services, queryInput(ctx, auditQuery));
    await renderPage(services, ctx, 'admin/audit', {
      ...listLocals(ctx, auditQuery, found),
      entries: found.items.map((entry) => describeEntry(services.settings, entry)),
      actions: [['', 'Any event'], ...Object.entries(ACTION_TITLES)],
      download: withQuery(CSV_PATH, typedQuery(ctx, auditFilter)),
      retentionDays: services.settings.auditRetentionDays,
    });
  }

  async function json(ctx: Context): Promise<void> {
    ctx.body = await listAudit(services, queryInput(ctx, auditQuery));
  }

  async function csv(ctx: Context): Promise<void> {
    const batches = await exportAudit(services, queryInput(ctx, auditFilter));
    ctx.attachment(`audit-${isoTime(services.clock()).slice(0, 10)}.csv`);
    ctx.body = Readable.from(csvOf(batches), { objectMode: false });
  }

  router.get('/admin/audit', guarded(services, 'admin', page));
  router.get('/api/audit', guarded(services, 'admin', json));
  router.get(CSV_PATH, guarded(services, 'admin', csv));
}
