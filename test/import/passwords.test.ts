import { hashSync as argon2 } from '@node-rs/argon2';
import { hashSync as bcrypt } from '@node-rs/bcrypt';
import test from 'ava';
import { wordsOf } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { importFile } from '../support/imports.ts';
import { linkTo, startTeam } from '../support/team.ts';

const OURS = /^\$argon2id\$v=19\$m=19456,t=2,p=1\$/;

async function startWithAda(t, hash, more = '') {
  const team = await startTeam(t);
  await importFile(team.admin, `users:\n  ada:\n    email: ada@example.com\n    password: '${hash}'\n${more}`);
  return {
    ...team,
    storedHash: async () => (await team.db('users').where({ username: 'ada' }).first()).password_hash,
    async tryPassword(password, query = '', browser = team.browser) {
      return browser.submit(await browser.get(`/login/password${query}`), { email: 'ada@example.com', password });
    },
  };
}

const HASHERS = {
  "Authelia's Argon2id": (password) => argon2(password, { memoryCost: 65536, timeCost: 3, parallelism: 4 }),
  Argon2i: (password) => argon2(password, { algorithm: 1, memoryCost: 1024, timeCost: 1, parallelism: 8 }),
  "htpasswd's bcrypt": (password) => bcrypt(password, 5).replace('$2b$', () => '$2y$'),
};

for (const [kind, hash] of Object.entries(HASHERS)) {
  test(`a password imported as ${kind} works, and is hashed again at its first use`, async (t) => {
    // The other program hashed the accent as it was typed.
    const password = `${PASSWORD} é`.normalize('NFD');
    const { tryPassword, storedHash, newBrowser } = await startWithAda(t, hash(password));
    t.is((await tryPassword(PASSWORD)).status, 401);
    t.notRegex(await storedHash(), OURS);
    t.is((await tryPassword(password)).location, '/dashboard');
    t.regex(await storedHash(), OURS);
    t.is((await tryPassword(password, '', newBrowser())).location, '/dashboard');
  });
}

test('someone with a weak imported password gets in, and is asked for a new one until they choose it', async (t) => {
  const { tryPassword, browser, newBrowser } = await startWithAda(t, bcrypt('tulip', 4));
  const asked = await browser.follow(tryPassword('tulip', '?next=/tokens'));
  t.regex(wordsOf(asked), /Choose a stronger password/);
  t.is(linkTo(asked, 'Not now'), '/tokens');
  t.is(await browser.whoAmI(), 'ada@example.com');
  t.regex(wordsOf(await browser.get('/account')), /too short or too easy to guess/);
  t.is((await tryPassword('tulip', '', newBrowser())).location, '/account/password');

  const refused = await browser.submit(asked, { current_password: 'tulip', password: 'tulips' });
  t.regex(wordsOf(refused), /Choose a stronger password.*at least 15 characters/);
  t.is((await browser.submit(refused, { current_password: 'tulip', password: PASSWORD })).location, '/tokens');
  t.is((await browser.get('/account/password')).location, '/account');
  t.is((await tryPassword(PASSWORD, '', newBrowser())).location, '/dashboard');
});

test('an imported empty password opens nothing', async (t) => {
  const { tryPassword } = await startWithAda(t, bcrypt('', 4));
  t.is((await tryPassword('')).status, 401);
});

test('someone who was disabled in Authelia stays out, though their password is right', async (t) => {
  const { tryPassword, browser } = await startWithAda(t, bcrypt(PASSWORD, 4), '    disabled: true');
  t.regex(wordsOf(await browser.follow(tryPassword(PASSWORD))), /deactivated/);
  t.is(await browser.whoAmI(), undefined);
});

test('a password that is set while an imported one is being checked is not overwritten', async (t) => {
  const { tryPassword, storedHash, services, db, browser } = await startWithAda(t, bcrypt('tulip', 4));
  const { hash } = services.hasher;
  const newHash = await hash(PASSWORD);
  services.hasher.hash = async (password) => {
    await db('users').where({ username: 'ada' }).update({ password_hash: newHash, stamp: 'reset' });
    return hash(password);
  };
  await tryPassword('tulip');
  t.is(await storedHash(), newHash);
  t.is(await browser.whoAmI(), undefined);
});
