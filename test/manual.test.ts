import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import test from 'ava';
import { ROOT } from './support/process.ts';

const README = join(ROOT, 'README.md');
const PAGES = readdirSync(join(ROOT, 'docs'), { recursive: true })
  .filter((name) => name.endsWith('.md'))
  .map((name) => join(ROOT, 'docs', name));

const prose = (page) => readFileSync(page, 'utf8').replace(/```.*?```/gs, '');

function linksIn(page) {
  return [...prose(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
    file: path ? join(dirname(page), path) : page,
    anchor,
  }));
}

function anchorsIn(page) {
  return [...prose(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

test('every link in the manual leads to a file and a heading that exist', (t) => {
  for (const page of [README, ...PAGES]) {
    const broken = linksIn(page).filter(
      ({ file, anchor }) => !existsSync(file) || (anchor && !anchorsIn(file).includes(anchor)),
    );
    t.deepEqual(broken, [], relative(ROOT, page));
  }
});

test('the README lists every page of the manual', (t) => {
  const listed = linksIn(README).map(({ file }) => file);
  t.deepEqual(
    PAGES.filter((page) => !listed.includes(page)),
    [],
  );
});

test('every test that the page on security cites exists', (t) => {
  const tables = prose(join(ROOT, 'docs/security.md')).match(/^\|.*\| Tests +\|\n(\|.*\n)+/gm) ?? [];
  const cited = tables.flatMap((table) => table.match(/(?<=`)[\w/-]+(?=`[^|]*\|$)/gm) ?? []);
  const exists = (name) => ['', 'provider'].some((folder) => existsSync(join(ROOT, 'test', folder, `${name}.test.ts`)));
  t.true(cited.includes('gate/rules'));
  t.deepEqual(
    cited.filter((name) => !exists(name)),
    [],
  );
});
