import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { parse } from 'yaml';
import { caddyRecipe } from '../../server/admin/apps/proxies/caddy.ts';
import { nginxRecipe } from '../../server/admin/apps/proxies/nginx.ts';
import { traefikRecipe } from '../../server/admin/apps/proxies/traefik.ts';
import { IDENTITY_NAMES, IDENTITY_PREFIXES } from '../../server/http/request/claimed-identity.ts';
import { wordsOf } from '../support/browser.ts';
import { freePort } from '../support/loopback.ts';
import { pastesFor } from '../support/pastes.ts';
import { ROOT } from '../support/process.ts';
import { startTeam } from '../support/team.ts';

const EXAMPLE = {
  gatehouse: '127.0.0.1:8000',
  passedHost: 'auth.example.com',
  headers: [],
  sites: [
    { name: 'wiki', url: 'https://wiki.example.com', address: '127.0.0.1:3000' },
    { name: 'grafana', url: 'https://grafana.example.com', address: '127.0.0.1:3001' },
  ],
};

test("the manual's recipes are written as those on an app's page are (WRITE_RECIPES=1 rewrites them)", (t) => {
  for (const [file, proxy, recipe] of [
    ['nginx.conf', 'nginx', nginxRecipe(EXAMPLE)],
    ['Caddyfile', 'Caddy', caddyRecipe(EXAMPLE)],
    ['traefik.yaml', 'Traefik', traefikRecipe(EXAMPLE)],
  ]) {
    const path = join(ROOT, 'docs/deploy', file);
    const text = `# Gatehouse behind ${proxy}. See ${proxy.toLowerCase()}.md.\n${recipe}`;
    if (process.env.WRITE_RECIPES) writeFileSync(path, text);
    t.is(readFileSync(path, 'utf8'), text, file);
  }
});

test('nginx removes a header of every family that the gate does', (t) => {
  const recipe = nginxRecipe(EXAMPLE).toLowerCase();
  for (const start of [...IDENTITY_PREFIXES, ...IDENTITY_NAMES])
    t.regex(recipe, new RegExp(`proxy_set_header ${start}\\S* "";`));
});

test("Traefik's settings hang together, scrub before each check, and remove what they should", (t) => {
  const taken = [];
  for (const name of ['a.b', 'a-b', 'a_b', 'a_-b', 'shared']) {
    const sites = [{ name, url: 'https://a.test:8443', address: '[::1]:3000' }];
    const { http } = parse(traefikRecipe({ label: name, gatehouse: '127.0.0.1:8000', sites, headers: ['Team-Role'] }));
    taken.push(...Object.entries(http).flatMap(([kind, named]) => Object.keys(named).map((key) => `${kind} ${key}`)));

    for (const { rule, service, middlewares = [] } of Object.values(http.routers)) {
      const isApp = http.services[service].loadBalancer.servers[0].url === 'http://[::1]:3000';
      if (!isApp) {
        t.is(rule, 'Host(`a.test`) && PathPrefix(`/_gatehouse/`)');
        continue;
      }
      const [scrub, { forwardAuth }] = middlewares.slice(-2).map((key) => http.middlewares[key]);
      t.deepEqual(scrub.headers.customRequestHeaders, {
        'X-Forwarded-Uri': '',
        'X-Forwarded-Method': '',
        'X-Forwarded-Host': 'a.test:8443',
      });
      t.is(forwardAuth.address, 'http://127.0.0.1:8000/auth/verify/traefik');
      const removes = new RegExp(forwardAuth.authResponseHeadersRegex.replace('(?i)', ''), 'i');
      const claims = [...IDENTITY_NAMES, ...IDENTITY_PREFIXES.map((prefix) => `${prefix}user`), 'Team-Role'];
      const spellings = claims.flatMap((claim) => [claim, claim.replaceAll('-', '_')]);
      t.deepEqual(
        [...spellings, 'X_Forwarded_For', 'X-Forwarded-Format', 'X-Forwarded-Prefix', 'X-Gatehouse-Token'].filter(
          (each) => !removes.test(each),
        ),
        [],
      );
      const needed = ['X-Forwarded-For', 'X-Forwarded-Host', 'X-Forwarded-Proto', 'X-Auth-Token', 'Content-Length'];
      t.deepEqual(
        needed.filter((each) => removes.test(each)),
        [],
      );
    }
  }
  t.is(new Set(taken).size, taken.length, "no two apps' settings share a name");
});

test("an app's page has its tunnel's rules, the paths that need a Bypass, and a word on manifests", async (t) => {
  const upstream = `http://127.0.0.1:${await freePort()}`;
  const apps = [
    { name: 'wiki', url: 'https://wiki.example.com', upstream, public: ['/hooks', '/a b'] },
    { name: 'open', url: 'https://open.example.com', public: ['/'] },
    { name: 'sync', url: 'https://sync.example.com', upstream, upstream_host: 'localhost' },
  ];
  const { admin, server } = await startTeam(t, { instance: { apps } });
  const [wiki, open, sync] = await Promise.all(apps.map(({ name }) => admin.get(`/admin/apps/${name}`)));

  t.deepEqual(parse(pastesFor(wiki, 'cloudflared')[0]), [
    { hostname: 'wiki.example.com', path: '^/auth/verify/', service: 'http_status:404' },
    { hostname: 'wiki.example.com', service: `http://127.0.0.1:${server.port}` },
  ]);
  t.deepEqual(parse(pastesFor(open, 'cloudflared')[0]), [
    { hostname: 'open.example.com', service: 'http://127.0.0.1:8080' },
  ]);
  const bypassed = ['/hooks', '/hooks/*', '/a%20b', '/a%20b/*'].map((path) => `wiki.example.com${path}`);
  t.true(wiki.text.includes(`>${bypassed.join('\n')}<`));
  t.true(open.text.includes('<code data-copy>open.example.com<'));
  t.regex(wordsOf(sync), /no public path.*manifest/);

  // Only the built-in proxy is told an upstream_host, so no other is offered a way round it.
  t.deepEqual(
    [wiki, open, sync].map((page) => pastesFor(page, 'nginx').length),
    [2, 1, 1],
  );
  t.false(pastesFor(sync, 'nginx')[0].includes(upstream));
});
