import test from 'ava';
import { AUDIT_ACTIONS } from '../../server/core/audit-actions.ts';
import { addPasskey } from '../support/authenticator.ts';
import { unescapeHtml } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { importFile } from '../support/imports.ts';
import { startTeam } from '../support/team.ts';
import { addTotp } from '../support/totp.ts';

/** What each row's first cell says, oldest first. */
async function eventsOf(admin) {
  const { text } = await admin.get('/admin/audit?limit=500');
  const cells = [...text.matchAll(/<tr>\s*<td>(.*?)<\/td>/gs)];
  return cells
    .map(([, cell]) =>
      unescapeHtml(cell.replace(/<[^>]*>/g, ' '))
        .replace(/\s+/g, ' ')
        .trim(),
    )
    .reverse();
}

test('what happens to people and apps reads as sentences in the audit log', async (t) => {
  const { admin, api, signedIn, clock, browser, tokenFor, confirm } = await startTeam(t);
  const { user, browser: hers } = await signedIn('ada@example.com', { name: 'Ada <b>', groups: ['ops', 'dev'] });
  const { recoveryCodes } = await addPasskey(hers, { name: 'Laptop' });
  await addTotp(hers, clock);
  await browser.api('POST', '/auth/token', { email: user.email, password: PASSWORD, code: recoveryCodes[0] });
  await tokenFor(user, { days: null });
  await api('POST', '/api/apps', { name: 'wiki', url: 'http://wiki.test', allow: { groups: ['ops'] } });
  await api('PATCH', '/api/apps/wiki', { allow: 'everyone', rules: [{ path: '/admin', allow: { roles: ['admin'] } }] });
  await api('PUT', `/api/apps/wiki/grants/${user.id}`, { expires_at: '2099-01-31T17:00:00Z' });
  await confirm(`/admin/users/${user.id}/reset-second-factor`);
  await api('PATCH', `/api/users/${user.id}`, { email: 'king@example.com', groups: ['dev'], active: false });
  await importFile(admin, 'kim@example.com', { invite: 'all' });

  t.deepEqual((await eventsOf(admin)).slice(2), [
    '“Ada <b>” was added as an analyst in ops and dev.',
    'Signed in with a password.',
    'The passkey “Laptop” was added.',
    'New recovery codes were made.',
    'An authenticator app was added.',
    'A recovery code was used. 9 are left.',
    'Signed in with a password and a second factor.',
    'The token “script” was created. It never expires.',
    'The app wiki was added. Its setting “url” is http://wiki.test. It admits the group ops.',
    'The app wiki was changed. It now admits every member. Before, it admitted the group ops. Its setting “rules” is “/admin: only admins”.',
    'Access to wiki was granted until 2099-01-31 17:00 UTC.',
    'The second factor was reset. That removed an authenticator app and 1 passkey.',
    'Their address changed from ada@example.com to king@example.com. They left the group ops. The account was deactivated.',
    '“kim” was added as an analyst.',
    'An invitation was issued.',
    'An import added 1 person from a list of addresses. It invited 1 of them.',
  ]);
});

test('no action, and no detail that the sentences do not know, is lost from the audit page', async (t) => {
  const { admin, writeAudit } = await startTeam(t);
  const actions = [...AUDIT_ACTIONS, 'from.a_later_release'];
  await writeAudit(actions.map((action) => ({ action, detail: JSON.stringify({ novelty: ['a', 'b'] }) })));
  const events = (await eventsOf(admin)).slice(2);
  t.is(events.length, actions.length);
  for (const event of events) t.regex(event, /\. It also records “novelty” as a and b\.$/);
  t.regex(events.at(-1), /^from.a_later_release\./);
});
