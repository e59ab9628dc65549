import { Readable } from 'node:stream';
import type { z } from 'zod';
import { pageOf, pagingFields } from '../../core/paging.ts';
import { isoTime } from '../../core/time.ts';
import { invalidInput } from '../../http/errors/problem.ts';
import { guarded } from '../../http/guards/guards.ts';
import { renderPage } from '../../http/pages/render.ts';
import { queryInput, typedQuery } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import type { Person } from '../../identity/apps/access.ts';
import { decideFrontPage, isAdmitted } from '../../identity/apps/access.ts';
import type { App } from '../../identity/apps/app.ts';
import { conditionsInWords, decisionInBrief } from '../../identity/apps/explain.ts';
import { peopleInBatches } from '../../identity/apps/people.ts';
import { userPosition } from '../../identity/users/search.ts';
import { appPath } from '../apps/shared.ts';
import { listLocals, searchField, withQuery } from '../lists.ts';
import { usersQuery } from '../people/shared.ts';

const CSV_PATH = '/api/access.csv';

const gridFilter = usersQuery.pick({ q: true, group: true, status: true }).extend({ app: searchField });
const gridQuery = gridFilter.extend(pagingFields(userPosition));
type GridFilter = z.output<typeof gridFilter>;

interface Row {
  user: Person['user'];
  cells: { isOpen: boolean; why: string }[];
}

/** People by apps, with the reason in each cell. */
export function accessGridRoutes(router: Routes, services: Services): void {
  function appsFor({ app: name }: GridFilter): readonly App[] {
    const app = services.apps.current.byName(name);
    if (name && !app) throw invalidInput('app: There is no such app.');
    return app ? [app] : services.apps.current.all;
  }

  /** With one app chosen, only those who can open it. */
  async function* rowsFor(
    apps: readonly App[],
    filter: GridFilter & { cursor?: string },
    size: number,
  ): AsyncGenerator<Row[]> {
    const now = services.clock();
    for await (const people of peopleInBatches(services, filter, filter.app ? undefined : size)) {
      const rows = people.map((person) => ({
        user: person.user,
        cells: apps.map((app) => {
          const decision = decideFrontPage(app, person, now);
          return { isOpen: isAdmitted(decision), why: decisionInBrief(app, person, decision) };
        }),
      }));
      yield filter.app ? rows.filter(({ cells }) => cells[0]?.isOpen) : rows;
    }
  }

  async function page(ctx: Context): Promise<void> {
    const query = queryInput(ctx, gridQuery);
    const apps = appsFor(query);
    const rows: Row[] = [];
    for await (const batch of rowsFor(apps, query, query.limit + 1)) if (rows.push(...batch) > query.limit) break;
    const found = pageOf(rows, query.limit, ({ user }) => user.email);
    await renderPage(services, ctx, 'admin/access/grid', {
      ...listLocals(ctx, gridQuery, found),
      rows: found.items,
      apps: apps.map((app) => ({
        title: app.title,
        base: appPath(app),
        hasMore: Boolean(app.rules?.length || conditionsInWords(app)),
      })),
      appChoices: [['', 'Any or none'], ...services.apps.current.all.map(({ name, title }) => [name, title])],
      download: withQuery(CSV_PATH, typedQuery(ctx, gridFilter)),
    });
  }

  async function* csvLines(apps: readonly App[], filter: GridFilter): AsyncGenerator<string> {
    const { stringify } = await import('csv-stringify/sync');
    const options = { record_delimiter: 'windows', escape_formulas: true } as const;
    yield stringify([['email', 'name', 'role', 'guest', 'groups', ...apps.map(({ name }) => name)]], {
      ...options,
      bom: true,
    });
    for await (const rows of rowsFor(apps, filter, 100)) {
      const records = rows.map(({ user, cells }) => [
        user.email,
        // Where the list separator is a semicolon, a spreadsheet starts a new cell, and perhaps a formula, at one.
        user.name.replaceAll(';', ','),
        user.role,
        user.guest ? 'yes' : 'no',
        user.groups.join(' '),
        ...cells.map(({ isOpen, why }) => (isOpen ? `Yes: ${why}` : why)),
      ]);
      yield stringify(records, options);
    }
  }

  function csv(ctx: Context): void {
    const filter = queryInput(ctx, gridFilter);
    const lines = csvLines(appsFor(filter), filter);
    ctx.attachment(`access-${isoTime(services.clock()).slice(0, 10)}.csv`);
    ctx.body = Readable.from(lines, { objectMode: false });
  }

  router.get('/admin/access', guarded(services, 'admin', page));
  router.get(CSV_PATH, guarded(services, 'admin', csv));
}
