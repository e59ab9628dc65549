import { once } from 'node:events';
import { request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { bearer, createBrowser, send } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { answerIn } from '../support/openid.ts';
import { GATED_APPS, GROUPS } from './cluster.ts';
import { createFact, expectation } from './ledger.ts';

/** An open stream is checked once a second, and that check has to come back. */
const STREAM_REVIEW_MS = 2000;
const ASSERTION_SECONDS = 120;
const JSON_PLEASE = { accept: 'application/json' };

/** `admitted` if it names the right person, `refused` if it is a refusal, and otherwise what is wrong with it. */
function outcomeOf({ status, json, headers }, { email }) {
  if (status === 401 || status === 403 || json?.error === 'invalid_grant') return 'refused';
  if (status !== 200) return `status ${status}`;
  const named = json?.email ?? headers['remote-email'];
  return named === email ? 'admitted' : `taken for ${named}`;
}

/**
 * People who come in every way, and an admin who keeps changing who may. A person's credentials are made together as a
 * `kit`, and the last few kits stay in use after they have ended.
 */
export async function createTraffic(cluster, random, tally, headcount) {
  const { admin, edge, photos, url, urlOf } = cluster;
  const admits = Object.fromEntries(
    GATED_APPS.map((app) => [app, Object.fromEntries(GROUPS.map((group) => [group, createFact(true)]))]),
  );
  const wasCutOff = (start) => cluster.killedAt >= start - 100 && cluster.killedAt <= performance.now();

  function judge(kind, person, expected, outcome) {
    const isRight = expected === 'either' ? ['admitted', 'refused'].includes(outcome) : outcome === expected;
    tally.kinds[kind] ??= { admitted: 0, refused: 0, either: 0, 'cut off': 0, wrong: 0 };
    tally.kinds[kind][outcome === 'cut off' ? outcome : isRight ? expected : 'wrong']++;
    if (!isRight && outcome !== 'cut off')
      tally.faults.push(`${kind}, ${person.email}: expected ${expected}, and got ${outcome}`);
  }

  /** Makes a request that should succeed exactly while all `facts` hold. Returns its reply if it did. */
  async function checked(kind, person, facts, ask, read = outcomeOf) {
    const start = performance.now();
    const reply = await ask().catch((error) => ({ error }));
    const outcome = reply.error ? (wasCutOff(start) ? 'cut off' : reply.error.message) : read(reply, person);
    judge(kind, person, expectation(facts, start, performance.now()), outcome);
    return outcome === 'admitted' ? reply : undefined;
  }

  async function must(asked) {
    const reply = await asked;
    if (!(reply.status < 400)) throw new Error(`${reply.url} answered ${reply.status}: ${reply.text.slice(0, 300)}`);
    return reply;
  }

  /** By Access, or now and then by password. The token is for `wiki`. */
  async function newKit(person) {
    const browser = createBrowser(url);
    const assertion = await edge.headersFor(person.email, { exp: Math.floor(Date.now() / 1000) + ASSERTION_SECONDS });
    const kit = {
      browser,
      session: createFact(true),
      tokenLives: createFact(true),
      isAt: {},
      grants: [],
      madeAt: performance.now(),
    };
    if (random.chance(0.3))
      await must(browser.submit(await browser.get('/login/password'), { email: person.email, password: PASSWORD }));
    else {
      await must(browser.get('/dashboard', assertion));
      kit.assertion = assertion;
    }
    kit.token = (await must(browser.api('POST', '/auth/tokens', { name: 'script', app: 'wiki' }))).json.token;
    for (const app of GATED_APPS) kit.isAt[app] = (await browser.open(`${urlOf(app)}/`)).status === 200;
    person.kits = [kit, ...person.kits.slice(0, 2)];
  }

  const people = [];
  for (let number = 0; number < headcount; number++) {
    const [email, group] = [`person${number}@example.com`, GROUPS[number % GROUPS.length]];
    const { id } = (await must(admin.api('POST', '/api/users', { email, password: PASSWORD, groups: [group] }))).json;
    people.push({ id, email, group, kits: [] });
    await newKit(people.at(-1));
  }

  const endKit = (facts, apply) =>
    facts.filter(({ value }) => value).reduce((inner, fact) => () => fact.change(false, inner), apply)();

  async function stream(person, kit) {
    const facts = [kit.tokenLives, admits.wiki[person.group]];
    const headers = { host: new URL(urlOf('wiki')).host, ...bearer(kit.token) };
    const req = request({ host: '127.0.0.1', port: cluster.port, path: '/events', headers, agent: false }).on(
      'error',
      () => undefined,
    );
    const start = performance.now();
    const open = () =>
      once(req.end(), 'response').then(([res]) => ({ res, status: res.statusCode, headers: res.headers }));
    const { res } = (await checked('a stream opens', person, facts, open)) ?? {};
    if (res) {
      const closed = new Promise((resolve) =>
        res
          .on('error', () => undefined)
          .on('close', resolve)
          .resume(),
      );
      const isOpen = await Promise.race([closed.then(() => false), sleep(2000 + random.below(10_000), true)]);
      const now = performance.now();
      // One that was ended needs a cause at any time since it opened. One that goes on must have had none for a while.
      const expected = expectation(facts, isOpen ? now - STREAM_REVIEW_MS : start, now);
      judge('a stream goes on', person, expected, isOpen ? 'admitted' : wasCutOff(start) ? 'cut off' : 'refused');
    }
    req.destroy();
  }

  const tokenOutcome = (reply, person) =>
    reply.json?.id_token
      ? outcomeOf({ ...reply, json: JSON.parse(Buffer.from(reply.json.id_token.split('.')[1], 'base64url')) }, person)
      : outcomeOf(reply, person);
  function codeOutcome({ status, location = '' }) {
    if (location.includes('code=')) return 'admitted';
    // The 401 is for a session that ended while its code was being made.
    return status === 401 || /\/login|error=(login_required|access_denied)/.test(location)
      ? 'refused'
      : `status ${status} to ${location}`;
  }

  async function openIdSignIn(person, kit) {
    const sent = await checked(
      'OpenID authorization',
      person,
      [kit.session],
      () => copyOf(kit).get(photos.path()),
      codeOutcome,
    );
    const tokens =
      sent &&
      (await checked('OpenID code', person, [kit.session], () => photos.exchange(answerIn(sent).code), tokenOutcome));
    if (tokens) kit.grants = [tokens.json, ...kit.grants.slice(0, 2)];
  }

  async function openIdUse(person, kit) {
    // Taken out while in use, since a refresh may replace it.
    const grant = kit.grants.pop();
    if (!grant) return;
    await checked('OpenID userinfo', person, [kit.session], () => photos.userinfo(grant));
    const fresh = await checked('OpenID refresh', person, [kit.session], () => photos.refresh(grant), tokenOutcome);
    if (fresh) kit.grants.unshift({ ...grant, ...fresh.json });
  }

  /** A refusal clears a cookie, and the point is to go on sending it. */
  function copyOf({ browser }) {
    const copy = createBrowser(url);
    for (const at of [url, ...GATED_APPS.map(urlOf)])
      for (const [name, value] of browser.jarFor(at)) copy.jarFor(at).set(name, value);
    return copy;
  }

  const VISITS = {
    cookie: (person, kit) => checked('cookie', person, [kit.session], () => copyOf(kit).api('GET', '/auth/me')),
    appCookie: (person, kit, app) =>
      kit.isAt[app] &&
      checked("app's cookie", person, [kit.session, admits[app][person.group]], () =>
        copyOf(kit).api('GET', `${urlOf(app)}/`),
      ),
    assertion: (person, kit, app) =>
      kit.assertion &&
      checked('assertion', person, [kit.session, admits[app][person.group]], () =>
        send(`${urlOf(app)}/`, { headers: { ...JSON_PLEASE, ...kit.assertion } }),
      ),
    token: (person, kit, app) =>
      checked('token', person, [kit.tokenLives, app === 'wiki' ? admits.wiki[person.group] : createFact(false)], () =>
        send(`${urlOf(app)}/`, { headers: bearer(kit.token) }),
      ),
    stream,
    openIdSignIn,
    openIdUse,
  };

  const factsOf = ({ kits }) => kits.flatMap(({ session, tokenLives }) => [session, tokenLives]);
  const revoke = (person) =>
    endKit(factsOf(person), () => must(admin.api('DELETE', `/api/users/${person.id}/sessions?revoke_tokens=true`)));
  const setActive = (person, active) => must(admin.api('PATCH', `/api/users/${person.id}`, { active }));
  /** Access's times are in whole seconds, and the other replica may still be a second behind. */
  const aMoment = () => sleep(1500);

  let turn = 0;
  const CHANGES = {
    async 'people signed out'(person) {
      await revoke(person);
      await aMoment();
      await newKit(person);
    },
    async 'people deactivated'(person) {
      await endKit(factsOf(person), () => setActive(person, false));
      await sleep(3000);
      await revoke(person);
      await setActive(person, true);
      await aMoment();
      await newKit(person);
    },
  };

  return {
    visit() {
      const person = random.pick(people);
      const kit = random.chance(0.75) ? person.kits[0] : random.pick(person.kits);
      // Its assertion is about to expire, which the ledger does not follow.
      if (kit.session.value && performance.now() - kit.madeAt > (ASSERTION_SECONDS - 10) * 1000) return undefined;
      const kind = random.weighted({
        cookie: 8,
        appCookie: 12,
        assertion: 10,
        token: 10,
        stream: 1,
        openIdSignIn: 2,
        openIdUse: 2,
      });
      return VISITS[kind](person, kit, random.pick(GATED_APPS));
    },

    /** Everyone in turn, so that each kit is ended before its assertion expires. */
    async changeSomeone() {
      const name = random.pick(Object.keys(CHANGES));
      tally.changes[name] = (tally.changes[name] ?? 0) + 1;
      await CHANGES[name](people[turn++ % people.length]);
    },

    /** Shuts one group out of an app, or lets it in again. */
    async editApp() {
      const app = random.pick(GATED_APPS);
      const group = GROUPS.find((name) => !admits[app][name].value) ?? random.pick(GROUPS);
      const fact = admits[app][group];
      await fact.change(!fact.value, () => {
        const groups = GROUPS.filter((name) => admits[app][name].value);
        return must(admin.api('PATCH', `/api/apps/${app}`, { allow: { groups }, description: random.word() }));
      });
      tally.changes['apps edited'] = (tally.changes['apps edited'] ?? 0) + 1;
    },
  };
}
