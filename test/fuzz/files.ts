import { SVG } from '../support/apps.ts';
import { badText, damage } from './values.ts';

const BCRYPT = `$2b$04$${'a'.repeat(21)}e${'a'.repeat(30)}e`;
const ARGON = '$argon2id$v=19$m=64,t=1,p=1$c2FsdHNhbHRzYWx0$aGFzaGhhc2hoYXNoaGFzaA';
const IMAGES = [
  SVG,
  ...['89504e470d0a1a0a0000000d49484452', 'ffd8ffe000104a464946', '524946460000000057454250'].map((hex) =>
    Buffer.from(hex, 'hex'),
  ),
];
const YAML_TRICKS = [
  'a: &a [*a]',
  'a: &a [1, 1]\nb: [*a, *a, *b]',
  '? [a]\n: b',
  'a: !!binary =',
  '<<: 1',
  '---\n---',
  '%YAML 9.9',
  `a: ${'['.repeat(3000)}`,
];

/** People in one of the forms that the import reads, with some of it wrong. */
export function peopleText(random) {
  const cell = (good) => (random.chance(0.06) ? badText(random, good) : good);
  const names = Array.from({ length: random.chance(0.02) ? 400 : 1 + random.below(3) }, random.word);
  const hash = () => cell(random.pick([BCRYPT, ARGON, '{SHA}a', '$apr1$a$b']));
  const row = (name) => [`${name}@example.com`, 'A Name', 'viewer', 'ops', name, 'true', 'false', '2039-01-31'];
  const separator = random.pick([',', ';', '\t', '|']);
  const quoted = (text) => (random.chance(0.3) ? `"${text.replaceAll('"', '""')}"` : text);
  const authelia = (name) => [
    `  ${cell(name)}:`,
    ...Object.entries({
      email: `${name}@example.com`,
      displayname: 'A Name',
      password: hash(),
      groups: '[ops]',
      disabled: 'false',
    }).map(([key, value]) => `    ${cell(key)}: ${cell(value)}`),
  ];
  const lines = random.either(
    () =>
      ['email name role groups username active guest expires_at'.split(' '), ...names.map(row)].map((cells) =>
        cells.map(cell).map(quoted).join(separator),
      ),
    () =>
      names.map((name) => random.pick([cell(`${name}@example.com`), `${cell('A Name')} <${cell(name)}@example.com>`])),
    () => names.map((name) => `${cell(name)}:${hash()}`),
    () => ['users:', ...names.flatMap(authelia), random.chance(0.3) ? random.pick(YAML_TRICKS) : ''],
  );
  return lines.join(random.pick(['\n', '\r\n', '\r']));
}

export function uploadFor(random, path) {
  const text = peopleText(random);
  const people = random.either(
    () => Buffer.from(text),
    () => Buffer.from(text, 'latin1'),
    () => Buffer.from(`\ufeff${text}`, 'utf16le'),
    () => Buffer.from(text, 'utf16le').swap16(),
  );
  let bytes = path.includes('import') === random.chance(0.9) ? people : random.pick(IMAGES);
  while (random.chance(0.35)) bytes = damage(random, bytes);
  if (random.chance(0.01)) bytes = Buffer.alloc(6 << 20, bytes.length > 0 ? bytes : 'a');
  return { filename: random.chance(0.8) ? 'file.csv' : badText(random, 'file.csv'), bytes };
}
