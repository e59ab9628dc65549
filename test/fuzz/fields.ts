import { unescapeHtml } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { CALLBACK } from '../support/openid.ts';
import { peopleText, uploadFor } from './files.ts';
import { BYSTANDER, DECOYS } from './installation.ts';

// Good values, so that a request with one thing wrong gets past the checks on everything else.

export function goodValue({ random, caller }, name) {
  const isKnown = caller.kind === 'admin' || caller.kind === 'holder';
  const word = random.word();
  const choices = [
    [/^_csrf$/, [caller.csrf]],
    [/email|^users?$/, isKnown ? [`${word}@example.com`, random.pick(DECOYS)] : [BYSTANDER.email]],
    [/password/, [PASSWORD]],
    [/^text$/, [name === 'text' && peopleText(random)]],
    [/^(domain)$/, ['example.com']],
    [/^url$|origins$/, [`http://${word}.test`]],
    [/redirect_uri/, [CALLBACK]],
    [/^(app|client_id)$/, ['wiki', 'photos', 'cli', 'panel1']],
    [/^next$|path$|^public$/, ['/dashboard', '/a/b']],
    [/expires|until|since/, ['2039-01-31', '2039-01-31T12:00:00Z']],
    [/days|limit|hours|minutes/, ['7']],
    [/networks$/, ['192.0.2.0/24']],
    [/methods$/, ['POST']],
    [/roles?$/, ['viewer', 'analyst']],
    [/code$/, ['123456', 'BCDF-GHJK']],
    [/^upstream|^mcp|cloudflare_aud|headers|encoding|cursor/, ['']],
  ].find(([pattern]) => pattern.test(name))?.[1];
  return random.pick(choices ?? [word]);
}

/** A value that fits a schema of docs/openapi.yaml. */
export function fitting(move, schema = {}, name = '') {
  const { random } = move;
  const variant = schema.oneOf ?? schema.anyOf;
  if (variant) return fitting(move, random.pick(variant), name);
  if (schema.allOf) return Object.assign({}, ...schema.allOf.map((part) => fitting(move, part, name)));
  if (schema.enum || 'const' in schema) return random.pick(schema.enum ?? [schema.const]);
  const type = [schema.type].flat()[0];
  if (schema.properties || type === 'object') {
    const wanted = ([key]) =>
      schema.required?.includes(key) || /^(name|url|allow|path)$/.test(key) || random.chance(0.12);
    return Object.fromEntries(
      Object.entries(schema.properties ?? {})
        .filter(wanted)
        .map(([key, part]) => [key, fitting(move, part, key)]),
    );
  }
  if (type === 'array') return [fitting(move, schema.items, name)];
  if (type === 'boolean') return random.chance(0.5);
  if (type === 'integer' || type === 'number') return 7;
  return schema.format === 'date-time' ? '2039-01-31T12:00:00Z' : goodValue(move, name);
}

const attribute = (tag, name) => unescapeHtml(new RegExp(`\\s${name}="([^"]*)"`).exec(tag)?.[1] ?? '');

function fill(move, action, content) {
  const { random } = move;
  const fields = {};
  const controls = [...content.matchAll(/<(?:input|button)[^>]*>|<(select|textarea)[^>]*>[\s\S]*?<\/\1>/g)];
  for (const [all, tag] of controls) {
    const [name, type] = [attribute(all, 'name'), attribute(all, 'type')];
    const isChoice = type === 'radio' || all.startsWith('<button');
    if (
      !name ||
      (type === 'checkbox' && random.chance(1 - Math.min(0.5, 3 / controls.length))) ||
      (isChoice && name in fields && random.chance(0.5))
    )
      continue;
    const given = attribute(tag === 'select' ? random.pick(all.match(/<option[^>]*/g) ?? ['']) : all, 'value');
    const isWanted =
      /\srequired/.test(all) ||
      /password/.test(name) ||
      /^(name|url)$/.test(name) ||
      random.chance(Math.min(0.5, 2 / controls.length));
    if (type === 'file') fields[name] = random.chance(0.8) ? uploadFor(random, action) : '';
    else if (given || type === 'hidden' || tag === 'select')
      fields[name] = name.startsWith('rule') && !isWanted ? '' : given;
    else fields[name] = type === 'checkbox' ? 'on' : isWanted ? goodValue(move, name) : '';
  }
  return fields;
}

/** Where a page leads: `links`, and `forms` that can fill themselves in. */
export function waysOn(move, { text }) {
  const forms = [...text.matchAll(/(<form[^>]*>)([\s\S]*?)<\/form>/g)].map(([, tag, content]) => ({
    action: attribute(tag, 'action'),
    part: /method="post"/.test(tag) ? (/multipart/.test(tag) ? 'multipart' : 'form') : 'query',
    fill: () => fill(move, attribute(tag, 'action'), content),
  }));
  return { forms, links: [...text.matchAll(/<a [^>]*>/g)].map(([tag]) => attribute(tag, 'href')) };
}
