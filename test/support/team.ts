import { randomUUID } from 'node:crypto';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { bearer, unescapeHtml } from './browser.ts';
import { startGatehouse } from './gatehouse.ts';

/** A server with an admin, root@example.com, signed in. `admin` is their browser, and `api` calls with its cookie. */
export async function startTeam(t, options = {}) {
  const gatehouse = await startGatehouse(t, options);
  const { user: root, browser: admin } = await gatehouse.signedIn('root@example.com', { role: 'admin' });
  return {
    ...gatehouse,
    root,
    admin,
    api: admin.api,

    /** Opens a page that asks first, and says yes. */
    confirm: async (path, browser = admin) => browser.submit(await browser.get(path)),

    /** Makes a personal token, and returns it with a client that sends it. */
    async tokenFor(user, { name = 'script', days = 90, app = null } = {}) {
      const made = await createToken(gatehouse.services, { name: user.email }, user.id, { name, days, app });
      return { ...made.token, secret: made.secret, client: gatehouse.newBrowser(bearer(made.secret)) };
    },

    async linkProvider(user, method = 'google') {
      const id = randomUUID();
      const row = { id, user_id: user.id, method, issuer: `https://${method}.example`, subject: id };
      await gatehouse.db('provider_accounts').insert({ ...row, created_at: gatehouse.clock.now() });
      return id;
    },

    /** Writes many entries at once. Each takes what it does not say from a plain sign-in. */
    writeAudit(entries) {
      const usual = { at: gatehouse.clock.now(), action: 'sign_in', method: 'password', detail: '{}' };
      const rows = entries.map((entry) => ({ ...usual, ...entry }));
      return gatehouse.db.batchInsert('audit', rows, 100);
    },
  };
}

/** Where the link that begins with this text leads, or undefined. */
export function linkTo(page, text) {
  const href = new RegExp(`href="([^"]*)"[^>]*>${text}`).exec(page.text)?.[1];
  return href && unescapeHtml(href);
}

/** Follows `next_cursor` to the end of a list. */
export async function everyItem(api, path) {
  const items = [];
  for (let cursor = ''; cursor !== null; ) {
    const { json } = await api('GET', `${path}&cursor=${cursor}`);
    items.push(...json.items);
    cursor = json.next_cursor;
  }
  return items;
}

/** The rows of an RFC 4180 file, each as an object keyed by the header. */
export function readCsv(text) {
  const rows = [[]];
  for (const [, quoted, plain, end] of text.slice(1).matchAll(/(?:"((?:[^"]|"")*)"|([^",\r\n]*))(,|\r\n)/gy)) {
    rows.at(-1).push(quoted?.replaceAll('""', '"') ?? plain);
    if (end !== ',') rows.push([]);
  }
  const [header, ...records] = rows.slice(0, -1);
  return records.map((cells) => Object.fromEntries(cells.map((cell, index) => [header[index], cell])));
}
