import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { readCookie } from '../../server/http/browser/cookies.ts';
import { safeNext } from '../../server/http/request/next.ts';
import { listenOnLoopback } from './loopback.ts';
import { ROOT } from './process.ts';

const STYLE = readFileSync(`${ROOT}views/assets/style.css`);

function loginPage(next) {
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">
<title>Stand-in for Cloudflare Access</title><style>${STYLE}</style>
<main class="stage"><div class="card">
  <p class="notice warning">This page stands in for Cloudflare Access. It believes any address.</p>
  <h1>Who are you?</h1>
  <form method="post" action="/cdn-cgi/access/login?next=${encodeURIComponent(next)}">
    <div class="field"><label for="email">Email address</label>
    <input id="email" name="email" type="email" value="alice@example.com" required autofocus></div>
    <button class="button primary wide">Continue</button>
  </form>
</div></main></html>`;
}

/** The stand-in edge as a browser meets it: it asks who you are, then adds your assertion to every request it passes on. */
export function startEdgeProxy(edge, originPort, port = 0) {
  return listenOnLoopback(async (req, res) => {
    const [path, query] = req.url.split('?');
    const redirect = (location, cookie) =>
      res.writeHead(302, { location, 'set-cookie': `CF_Authorization=${cookie}; Path=/; HttpOnly` }).end();

    if (path === '/cdn-cgi/access/logout') return redirect('/', '; Max-Age=0');
    if (path === '/cdn-cgi/access/login' && req.method === 'POST') {
      const email = new URLSearchParams(await text(req)).get('email');
      const next = safeNext(new URLSearchParams(query).get('next')).replace(/[^ -~]+/g, encodeURIComponent);
      return redirect(next, await edge.assertionFor(email, { exp: Math.floor(Date.now() / 1000) + 86_400 }));
    }
    const assertion = readCookie(req.headers.cookie, 'CF_Authorization');
    // The Bypass that an OpenID app's server needs.
    const isBypassed = /^\/(connect|\.well-known)\//.test(path);
    if (!assertion && !isBypassed)
      return res.writeHead(200, { 'content-type': 'text/html', 'cache-control': 'no-store' }).end(loginPage(req.url));

    const forwardedFor = [req.headers['x-forwarded-for'] ?? [], req.socket.remoteAddress].flat().join(', ');
    const headers = {
      ...req.headers,
      ...(!isBypassed && { 'cf-access-jwt-assertion': assertion }),
      'x-forwarded-for': forwardedFor,
    };
    const onward = request(
      { host: '127.0.0.1', port: originPort(), method: req.method, path: req.url, headers },
      (reply) => reply.pipe(res.writeHead(reply.statusCode, reply.headers)),
    );
    req.pipe(onward.on('error', () => res.destroy()));
  }, port);
}
