import { request } from 'node:http';

const ENTITIES = { amp: '&', lt: '<', gt: '>', quot: '"', '#39': "'", '#92': '\\', '#96': '`' };

export function unescapeHtml(html) {
  return html.replace(/&(amp|lt|gt|quot|#39|#92|#96);/g, (_all, name) => ENTITIES[name]);
}

/** One request to a port on loopback, whatever the URL's host name. The path is sent exactly as written. */
export function send(url, { method = 'GET', headers = {}, body = undefined, port = undefined } = {}) {
  const { host, port: urlPort, origin } = new URL(url);
  const path = url.slice(origin.length) || '/';
  return new Promise((resolve, reject) => {
    const options = { host: '127.0.0.1', port: port ?? urlPort, method, path, agent: false, maxHeaderSize: 128 * 1024 };
    const req = request({ ...options, headers: { host, ...headers } }, async (res) => {
      try {
        const bytes = Buffer.concat(await res.toArray());
        const text = bytes.toString();
        const json = /json/.test(res.headers['content-type']) && text ? JSON.parse(text) : undefined;
        const cookies = res.headers['set-cookie'] ?? [];
        resolve({
          url,
          status: res.statusCode,
          headers: res.headers,
          location: res.headers.location,
          cookies,
          bytes,
          text,
          json,
        });
      } catch (error) {
        reject(error);
      }
    });
    req.on('error', reject).end(body);
  });
}

/** What a page says, without its markup. */
export function wordsOf(page) {
  return unescapeHtml(page.text.replace(/<[^>]*>/g, ' ')).replace(/\s+/g, ' ');
}

const attribute = (tag, name) => unescapeHtml(new RegExp(`\\s${name}="([^"]*)"`).exec(tag)?.[1] ?? '');

/** What a browser would send as the page has it. A name that comes several times has a list. */
function fieldsIn(form) {
  const fields = {};
  for (const [all, tag, content] of form.matchAll(/<input[^>]*>|<(select|textarea)[^>]*>([\s\S]*?)<\/\1>/g)) {
    const isBox = /^<input[^>]*type="(checkbox|radio)"/.test(all);
    if (isBox && !/\schecked\b/.test(all)) continue;
    const option = /<option[^>]* selected/.exec(all) ?? /<option[^>]*/.exec(all);
    const value =
      tag === 'textarea' ? unescapeHtml(content) : attribute(option?.[0] ?? all, 'value') || (isBox ? 'on' : '');
    const name = attribute(all, 'name');
    fields[name] = name in fields ? [fields[name], value].flat() : value;
  }
  return fields;
}

function formsIn(page) {
  return [...page.text.matchAll(/(<form[^>]*method="post"[^>]*>)([\s\S]*?)<\/form>/g)].map(([, tag, content]) => ({
    action: attribute(tag, 'action'),
    fields: fieldsIn(content),
  }));
}

/** A browser without a screen: it keeps cookies for each host name, fills forms, and follows redirects when asked. */
export function createBrowser(base, alwaysSend = {}) {
  const jars = new Map();
  const jarFor = (url) => {
    const { hostname } = new URL(url);
    if (!jars.has(hostname)) jars.set(hostname, new Map());
    return jars.get(hostname);
  };

  const browser = {
    cookies: jarFor(base),
    jarFor,

    async request(method, path, { headers = {}, body = undefined } = {}) {
      const url = path.startsWith('/') ? base + path : path;
      const jar = jarFor(url);
      const cookie = jar.size > 0 ? { cookie: [...jar].map((pair) => pair.join('=')).join('; ') } : {};
      const reply = await send(url, {
        method,
        body,
        headers: { accept: 'text/html', ...cookie, ...alwaysSend, ...headers },
      });
      for (const line of reply.cookies) {
        const [, name, value] = /^([^=]+)=([^;]*)/.exec(line);
        if (value === '') jar.delete(name);
        else jar.set(name, value);
      }
      return reply;
    },

    get: (path, headers = {}) => browser.request('GET', path, { headers }),

    /** Follows redirects from a reply, and returns the last page. */
    async follow(first, headers = {}) {
      let page = await first;
      for (let hops = 0; page.location && page.status < 400; hops++) {
        if (hops === 15) throw new Error(`Redirect loop at ${page.url}`);
        page = await browser.get(new URL(page.location, page.url).href, headers);
      }
      return page;
    },

    open: (path, headers = {}) => browser.follow(browser.get(path, headers), headers),

    /** Posts fields as they are, with no CSRF token. */
    post: (path, fields = {}, headers = {}) =>
      browser.request('POST', path, {
        headers: { 'content-type': 'application/x-www-form-urlencoded', ...headers },
        body: new URLSearchParams(
          Array.isArray(fields)
            ? fields
            : Object.entries(fields).flatMap(([name, value]) => [value].flat().map((each) => [name, each])),
        ).toString(),
      }),

    /** Fills and submits the form that posts to `action`: by default the last one that is not the header's sign-out. */
    submit(page, fields = {}, { action = undefined, headers = {} } = {}) {
      const forms = formsIn(page);
      const form = action
        ? forms.find((candidate) => candidate.action === action)
        : (forms.findLast((candidate) => candidate.action !== '/logout') ?? forms[0]);
      if (!form) throw new Error(`No form ${action ?? ''} on ${page.url} (${page.status}): ${wordsOf(page)}`);
      const { origin } = new URL(page.url);
      return browser.post(new URL(form.action, page.url).href, { ...form.fields, ...fields }, { origin, ...headers });
    },

    api: (method, path, json = undefined, headers = {}) =>
      browser.request(method, path, {
        headers: {
          accept: 'application/json',
          ...(json === undefined ? {} : { 'content-type': 'application/json' }),
          ...headers,
        },
        body: json === undefined ? undefined : JSON.stringify(json),
      }),

    /** The address of whoever is signed in, or undefined. */
    whoAmI: async (headers = {}) => (await browser.api('GET', '/auth/me', undefined, headers)).json.email,
  };
  return browser;
}

export function bearer(token) {
  return { authorization: `Bearer ${token}` };
}
