import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { createRemoteJWKSet, jwtVerify } from 'jose';
import nunjucks from 'nunjucks';
import * as openid from 'openid-client';
import { readCookie } from '../../server/http/browser/cookies.ts';
import { listenOnLoopback } from './loopback.ts';
import { ROOT } from './process.ts';

const PAGE = `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">
<title>Notes</title><style>{{ style | safe }} pre { overflow-x: auto }</style>
<main class="stage"><div class="card">
  <p class="notice">This stands in for an app that signs in with OpenID.</p>
  <h1>Notes</h1>
  {% if failure %}<p class="notice error">The sign-in failed: {{ failure }}</p>{% endif %}
  {% if claims %}
  <p>You are <strong>{{ claims.email }}</strong>. Sign out of Gatehouse, or be deactivated there, and you are out here too.</p>
  <pre tabindex="0">{{ claims | dump(2) }}</pre>
  <a class="button wide" href="/sign-out">Sign out</a>
  {% else %}
  <a class="button primary wide" href="/sign-in">Sign in with Gatehouse</a>
  {% endif %}
  <p class="footnote"><a href="{{ issuer }}">Back to Gatehouse</a></p>
</div></main></html>`;

/** The demo's OpenID app, on `openid-client`. `settings` is its entry in instance.yaml. */
export async function startDemoApp(issuer, secret) {
  const style = readFileSync(`${ROOT}views/assets/style.css`, 'utf8');
  const keys = createRemoteJWKSet(new URL('/connect/keys', issuer));
  const discover = () =>
    openid.discovery(new URL(issuer), 'notes', secret, undefined, { execute: [openid.allowInsecureRequests] });
  const sessions = new Map();

  async function answer(req, res) {
    const here = new URL(req.url, url);
    const id = readCookie(req.headers.cookie, 'notes_session');
    const session = sessions.get(id) ?? {};
    const redirect = (to, headers = {}) => res.writeHead(302, { location: String(to), ...headers }).end();

    if (here.pathname === '/sign-in') {
      const [fresh, verifier] = [randomUUID(), openid.randomPKCECodeVerifier()];
      sessions.set(fresh, { verifier });
      const code_challenge = await openid.calculatePKCECodeChallenge(verifier);
      const request = {
        redirect_uri: `${url}/callback`,
        scope: 'openid email profile',
        code_challenge,
        code_challenge_method: 'S256',
      };
      return redirect(openid.buildAuthorizationUrl(await discover(), request), {
        'set-cookie': `notes_session=${fresh}; Path=/; HttpOnly`,
      });
    }
    if (here.pathname === '/callback') {
      const tokens = await openid.authorizationCodeGrant(await discover(), here, {
        pkceCodeVerifier: session.verifier,
      });
      sessions.set(id, { claims: tokens.claims(), id_token_hint: tokens.id_token });
      return redirect('/');
    }
    if (here.pathname === '/sign-out' && sessions.delete(id))
      return redirect(
        openid.buildEndSessionUrl(await discover(), {
          id_token_hint: session.id_token_hint,
          post_logout_redirect_uri: url,
        }),
      );
    if (here.pathname === '/logout') {
      const token = new URLSearchParams(await text(req)).get('logout_token');
      const { payload } = await jwtVerify(token, keys, { issuer, audience: 'notes', typ: 'logout+jwt' });
      for (const [each, { claims }] of sessions) if (claims?.sid === payload.sid) sessions.delete(each);
      return res.end();
    }
    show(res, 200, session);
  }

  const show = (res, status, locals) =>
    res
      .writeHead(status, { 'content-type': 'text/html', 'cache-control': 'no-store' })
      .end(nunjucks.renderString(PAGE, { style, issuer, ...locals }));
  const server = await listenOnLoopback((req, res) =>
    answer(req, res).catch(({ message }) => show(res, 400, { failure: message })),
  );
  const url = `http://localhost:${server.port}`;
  const oidc = {
    redirect_uris: [`${url}/callback`],
    post_logout_redirect_uris: [url],
    backchannel_logout_uri: `${server.url}/logout`,
  };
  return {
    url,
    settings: { name: 'notes', title: 'Notes', description: 'Signs in with OpenID', url, gate: false, oidc },
  };
}
