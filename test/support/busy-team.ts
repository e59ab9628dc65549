import { updateUser } from '../../server/identity/users/changes.ts';
import { DAY, HOUR } from './gatehouse.ts';
import { startTeam } from './team.ts';

const FIREFOX = 'Mozilla/5.0 (Macintosh; Intel Mac OS X 14.6; rv:131.0) Gecko/20100101 Firefox/131.0';
const IPHONE = 'Mozilla/5.0 (iPhone; CPU iPhone OS 17_6 like Mac OS X) Version/17.6 Mobile/15E148 Safari/604.1';
const APPS = [
  { name: 'grafana', url: 'https://grafana.example.com', allow: { groups: ['ops'] } },
  { name: 'wiki', url: 'https://wiki.example.com' },
];

/** A month of sign-ins, oldest first, with quiet weekends. */
function monthOfSignIns(now) {
  return Array.from({ length: 29 }, (_, index) => now - (29 - index) * DAY).flatMap((at, index) => {
    const usual = [0, 6].includes(new Date(at).getUTCDay()) ? 1 : 6 + ((index * 5) % 7);
    const methods = [...Array(usual).fill('cloudflare'), ...Array(index % 3).fill('password')];
    if (index % 4 === 0) methods.push('passkey');
    const who = { actor: 'carol@example.com', target: 'carol@example.com', address: '198.51.100.24' };
    return methods.map((method) => ({ at, method, detail: JSON.stringify({ method }), ...who }));
  });
}

/** A team behind Access with something on every page: people, sessions, tokens, changes and refusals. */
export async function startBusyTeam(t) {
  const instance = { name: 'Acme tools', allowed_domains: ['example.com'], apps: APPS };
  const team = await startTeam(t, { cloudflare: true, instance });
  const { addUser, signIn, newBrowser, tokenFor, edge, clock, services, root } = team;
  await team.db('audit').delete();
  await team.writeAudit(monthOfSignIns(clock.now()));
  const from = (address, agent = FIREFOX) => ({ 'x-forwarded-for': address, 'user-agent': agent });
  const change = (user, patch) => updateUser(services, { name: root.email, ip: '192.0.2.10' }, user.id, patch);

  const alice = await addUser('alice@example.com', { name: 'Alice', role: 'viewer' });
  await team.linkProvider(alice);
  await addUser('bob@example.com', { name: 'Bob', role: 'viewer', groups: ['finance'], password: false });
  const erin = await addUser('erin@example.com', { name: 'Erin', groups: ['ops'] });
  const laptop = await signIn(alice.email, newBrowser(from('203.0.113.7')));
  await tokenFor(alice, { name: 'dashboard export', app: 'grafana', days: null });
  await (await tokenFor(root, { name: 'nightly report' })).client.whoAmI();
  clock.advance(3 * HOUR);

  await newBrowser(from('198.51.100.24')).get(
    '/dashboard',
    await edge.headersFor('carol@example.com', { name: 'Carol' }),
  );
  await change(alice, { role: 'analyst', groups: ['ops', 'on-call'] });
  await change(erin, { active: false });
  await newBrowser(from('198.51.100.80')).get('/dashboard', await edge.headersFor('visitor@example.org'));
  const guess = { email: alice.email, password: 'not her password' };
  for (let tries = 0; tries < 3; tries++) await newBrowser(from('192.0.2.99')).api('POST', '/auth/token', guess);
  await services.deferred.flush();
  await signIn(alice.email, newBrowser(from('203.0.113.52', IPHONE)));
  return { ...team, alice, laptop };
}
