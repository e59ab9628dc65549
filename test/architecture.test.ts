import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { startGatehouse } from './support/gatehouse.ts';
import { ROOT, startProcess } from './support/process.ts';
import { tableNames } from './support/schema.ts';
import { temporaryFolder } from './support/workspace.ts';

const SOURCE = join(ROOT, 'server');
const MANUAL = readFileSync(join(ROOT, 'docs/architecture.md'), 'utf8');

/** From the manual's drawing: one line for each layer, top first. The files at the root of server/ are "*.ts". */
const LAYERS = /```\nserver\/\n(.*?)```/s
  .exec(MANUAL)[1]
  .match(/^ {2}\S+( \S+)*/gm)
  .map((line) => line.trim().replaceAll('/', '').split(' '));

/** Types and imports on demand count too. */
const IMPORTS = new Map(
  readdirSync(SOURCE, { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => {
      const paths = readFileSync(join(SOURCE, file), 'utf8').matchAll(/(?:from |import[ (])'(\.[^']+)'/g);
      return [file, [...paths].map(([, path]) => join(dirname(file), path))];
    }),
);

const folderOf = (file) => (file.includes('/') ? file.split('/')[0] : '*.ts');
const layerOf = (file) => LAYERS.findIndex((folders) => folders.includes(folderOf(file)));
const importsWhere = (isWrong) =>
  [...IMPORTS].flatMap(([file, targets]) => targets.filter((to) => isWrong(file, to)).map((to) => `${file} → ${to}`));

test("imports point down the manual's drawing, which has every folder", (t) => {
  t.deepEqual([...new Set([...IMPORTS.keys()].map(folderOf))].sort(), LAYERS.flat().sort());
  t.deepEqual(
    importsWhere((file, to) => folderOf(file) !== folderOf(to) && layerOf(to) <= layerOf(file)),
    [],
  );
});

test('no way in imports another, and the account pages import none', (t) => {
  const wayIn = (file) => /^sign-in\/([^/]+)\//.exec(file)?.[1];
  t.deepEqual(
    importsWhere((file, to) => wayIn(file) && wayIn(to) && wayIn(file) !== wayIn(to)),
    [],
  );
  t.deepEqual(
    importsWhere((file, to) => folderOf(file) === 'account' && folderOf(to) === 'sign-in'),
    [],
  );
});

test('no file imports itself by way of others', (t) => {
  const cleared = new Set();
  const circles = [];
  function visit(file, path) {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(' → '));
    else if (!cleared.has(file)) {
      for (const next of IMPORTS.get(file)) visit(next, [...path, file]);
      cleared.add(file);
    }
  }
  for (const file of IMPORTS.keys()) visit(file, []);
  t.deepEqual(circles, []);
});

test('the declared tables are the migrated ones, and a misspelt table or column does not compile', async (t) => {
  const { db } = await startGatehouse(t);
  const migrated = [];
  for (const table of (await tableNames(db)).filter((name) => !name.startsWith('knex_'))) {
    const columns = Object.entries(await db(table).columnInfo()).map(([name, { type, nullable }]) => {
      // SQLite calls a primary key nullable.
      const mayBeNull = nullable && name !== 'id';
      return `${name}: ${type === 'text' ? 'string' : 'number'}${mayBeNull ? ' | null' : ''}`;
    });
    migrated.push(`${table}: { ${columns.join('; ')} }`);
  }
  const mistakes = [
    "tx('sesions')",
    "tx('users').where({ idd: 'a' })",
    "tx('users').where('craeted_at', '>', 1)",
    "tx('users').update({ pasword_hash: 'a' })",
    "tx('users').pluck('emial')",
    "tx('users').first('id', 'emial')",
    "tx('links').insert({ id: 'a' })",
  ];
  const folder = temporaryFolder(t);
  writeFileSync(
    join(folder, 'check.mts'),
    `import type { Db } from '${SOURCE}/db/query.ts';
    import type { Tables } from '${SOURCE}/db/tables.ts';
    type Widened<T> = T extends string ? string : T;
    type Declared = { [T in keyof Tables]: { [C in keyof Tables[T]]: Widened<Tables[T][C]> } };
    type Migrated = { ${migrated.join('\n')} };
    export const same = (declared: Declared, migrated: Migrated): [Migrated, Declared] => [declared, migrated];
    declare const tx: Db;
    tx('users').where({ id: 'a' }).update({ password_hash: 'a' });
    ${mistakes.map((line) => `// @ts-expect-error\n${line};`).join('\n')}`,
  );
  const compilerOptions = {
    noEmit: true,
    allowImportingTsExtensions: true,
    rewriteRelativeImportExtensions: false,
    rootDir: '/',
    typeRoots: [join(ROOT, 'node_modules/@types')],
  };
  const project = { extends: join(ROOT, 'tsconfig.json'), compilerOptions, include: ['check.mts'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(project));
  const tsc = startProcess(t, join(ROOT, 'node_modules/.bin/tsc'), [], { cwd: folder });
  t.is(await tsc.exited, 0, tsc.stdout);
});

// Once optimised, Node 20's refuses text with a letter like ü in the host.
test('nothing calls URL.canParse', (t) => {
  t.deepEqual(
    [...IMPORTS.keys()].filter((file) => readFileSync(join(SOURCE, file), 'utf8').includes('URL.canParse')),
    [],
  );
});

test("a host app's own Knex is left as it is", (t) => {
  const declaring = [...IMPORTS.keys()].filter((file) =>
    /declare module 'knex/.test(readFileSync(join(SOURCE, file), 'utf8')),
  );
  t.deepEqual(declaring, []);
});
