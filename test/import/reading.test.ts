import test from 'ava';
import fc from 'fast-check';
import { guardFormulas, unguardFormulas } from '../../server/core/spreadsheet.ts';
import { readAside } from '../../server/identity/import/read/aside.ts';
import { readPeople } from '../../server/identity/import/read/read.ts';

const BCRYPT = '$2y$05$abcdefghijklmnopqrstuuWG29KuyeAicPCJODk1zjyGvyQUU2awu';
const argon2 = (costs) => `$argon2id$v=19$${costs}$c2FsdHNhbHRzYWx0c2FsdA$${'A'.repeat(43)}`;

const read = (content, options = {}) => readPeople(Buffer.from(content), options);

function rowsOf(content, options = {}) {
  const file = read(content, options);
  if (!file.ok) throw new Error(file.problem);
  return file.rows;
}

function peopleIn(content, options = {}) {
  const rows = rowsOf(content, options);
  const problems = rows.flatMap((row) => row.problems);
  if (problems.length > 0) throw new Error(problems.join());
  return rows.map((row) => row.person);
}

/** Everything that is said against a file, with the lines. */
function complaints(content, options = {}) {
  const file = read(content, options);
  if (!file.ok) return file.problem;
  return file.rows.flatMap(({ line, problems }) => problems.map((problem) => `Line ${line}: ${problem}`)).join('\n');
}

const TABLE = 'Full Name,E-Mail,Groups\nZoë Šulc,Zoe@example.com,"ops, dev"\n"Lee, Kim",kim@example.com,\n';
const withSeparator = (separator) => TABLE.replace(/,(?! )/g, separator);

const SAVED_AS = {
  semicolons: withSeparator(';'),
  'semicolons and no quotes': withSeparator(';').replaceAll('"', ''),
  tabs: withSeparator('\t'),
  bars: withSeparator('|'),
  'spaces around the separators': withSeparator(' , '),
  "Excel's sep= line": `sep=;\n${withSeparator(';')}`,
  'CRLF and a byte order mark': `\ufeff${TABLE.replaceAll('\n', '\r\n')}`,
  'CR alone': TABLE.replaceAll('\n', '\r'),
  'UTF-16': Buffer.from(`\ufeff${withSeparator('\t')}`, 'utf16le'),
  'UTF-16, big-endian and unmarked': Buffer.from(TABLE, 'utf16le').swap16(),
  'Windows-1252': Buffer.from(TABLE.replace('Š', '\x8a'), 'latin1'),
  'a code fence': `\`\`\`csv\n${TABLE}\`\`\``,
  'separate accents': TABLE.normalize('NFD'),
  'a title and empty rows': `"Our team; 2030,,\n\n,,\n${TABLE.replace('\n"', '\n,,\n\n"')}\n,,\n`,
  'headers in capitals': TABLE.replace('Full Name,E-Mail,Groups', ' FULL_NAME ,"EMAIL\nADDRESS *",GROUP'),
  'a repeated header and a comment': TABLE.replace('\n"', '\nFull Name,E-Mail,Groups\n# Gone,gone@example.com\n"'),
  'dropped and surplus empty cells': TABLE.replace('dev"', 'dev",,').replace('.com,\n', '.com'),
};

for (const [how, content] of Object.entries(SAVED_AS)) {
  test(`a table of people reads the same when saved with ${how}`, (t) => {
    t.deepEqual(
      peopleIn(content).map(({ email, name, groups }) => [email, name, groups]),
      [
        ['zoe@example.com', 'Zoë Šulc', ['ops', 'dev']],
        ['kim@example.com', 'Lee, Kim', []],
      ],
    );
  });
}

test("Google Workspace's export gives the primary address, and keeps the suspended out", (t) => {
  const content = `First Name [Required],Last Name [Required],Email Address [Required],Password [Required],New Primary Email [UPLOAD ONLY],Status [READ ONLY],Recovery Email,Manager Email,New Status [UPLOAD ONLY]
Ada,King,ada@example.com,****,,Active,ada@home.example,kim@example.com,
Kim,Lee,kim@example.com,a plain password here,,Suspended,,,`;
  t.like(peopleIn(content), [
    { email: 'ada@example.com', name: 'Ada King', active: true, passwordHash: undefined },
    { email: 'kim@example.com', name: 'Kim Lee', active: false, passwordHash: undefined },
  ]);
  t.regex(read(content).notes.join(), /left out: “Password \[Required\]”.*“Recovery Email”/);
});

test("Microsoft's exports keep the blocked and the deleted out, and mark guests", (t) => {
  const adminCentre = `Display name,User principal name,First name,Last name,Soft deletion time stamp,State,Block credential
Ada K.,Ada@example.com,Ada,King,,IL,False
Kim Lee,kim@example.com,Kim,Lee,,,True
Sam,sam@example.com,Sam,,2030-01-01 10:00:00Z,,False`;
  t.like(peopleIn(adminCentre), [
    { email: 'ada@example.com', name: 'Ada K.', active: true },
    { active: false },
    { active: false },
  ]);
  const guest = 'zoe_partner.example#EXT#@acme.onmicrosoft.com';
  const entra = `userPrincipalName,displayName,mail,userType,accountEnabled\n${guest},Zoe,zoe@partner.example,Guest,True\nkim@example.com,Kim,,Member,False`;
  t.like(peopleIn(entra), [
    { email: 'zoe@partner.example', guest: true, active: true },
    { email: 'kim@example.com', guest: false, active: false },
  ]);
  t.regex(complaints(`User principal name\n${guest}`), /Line 2: This is Microsoft’s name for a guest/);
});

test('a plain list is read as people type and paste it', (t) => {
  const content = `Our team:

ADA@example.com
# gone@example.com
- bo@example.com
cy@example.com, di@example.com; mailto:ed@example.com
"Lee, Kim" <kim@example.com>; Sam O'Neil <sam@example.com>
zoe@example.com\tZoë Šulc`;
  t.deepEqual(
    peopleIn(content).map(({ email, name }) => `${email.split('@')[0]}:${name}`),
    ['ada:', 'bo:', 'cy:', 'di:', 'ed:', 'kim:Lee, Kim', "sam:Sam O'Neil", 'zoe:Zoë Šulc'],
  );
  t.like(peopleIn('ada\nkim@other.example', { domain: '@Example.com' }), [
    { email: 'ada@example.com' },
    { email: 'kim@other.example' },
  ]);
});

test('an end date in a file includes its day, and a time with no zone is in UTC', (t) => {
  const ends = ['2030-01-31', '2030-01-31 17:00', '2030-01-31T18:00:00+01:00', ''];
  for (const day of ['2030/2/1', '01.02.2030', '1-Feb-2030', '"February 1, 2030"'])
    t.is(peopleIn(`email,expires\na@example.com,${day}`)[0].expiresAt, Date.UTC(2030, 1, 2), day);
  t.deepEqual(
    peopleIn(`email,end date\n${ends.map((end) => `a@example.com,${end}`).join('\n')}`).map((each) => each.expiresAt),
    [Date.UTC(2030, 1, 1), Date.UTC(2030, 0, 31, 17), Date.UTC(2030, 0, 31, 17), null],
  );
});

test('what is wrong or ambiguous in a file of people is named, with its line', (t) => {
  const tooMany = Array.from({ length: 10_001 }, (_, index) => `p${index}@example.com`).join('\n');
  for (const [content, expected, options] of [
    [
      'Title\n\nemail,name\n"a@example.com","Two\nlines"\nada.example.com,Ada',
      /^Line 6: “ada.example.com” is not an email/,
    ],
    ['email,name\n,Ada', /^Line 2: There is no address/],
    ['email,name\na@example.com,Lee, Kim', /^Line 2: It has 3 cells, and the header 2/],
    ['email,name\na@example.com,"Ada\nb@example.com,Bo', /^Line 2: a quotation mark is not closed/],
    ['email,name\na@example.com,"Ada\nb@example.com,Bo"', /^Line 2: A cell runs on into the next rows/],
    ['Email,E-Mail\na@example.com,b@example.com', /^Line 1: the columns “Email” and “E-Mail” mean the same/],
    ['email,role\na@example.com,Engineer', /^Line 2: The role “Engineer” is not/],
    ['email,role,guest\na@example.com,admin,yes', /^Line 2: A guest cannot be an admin/],
    ['email,status\na@example.com,constructor', /^Line 2: “status” is “constructor”/],
    ['email,disabled\na@example.com,maybe', /^Line 2: “disabled” is “maybe”/],
    ['email,groups\na@example.com,Sales Team', /^Line 2: “Sales Team” cannot be a group/],
    ['email,expires\na@example.com,01/02/2030', /^Line 2: The end date “01\/02\/2030” is not clear/],
    ['email,expires\na@example.com,2030-02-30', /^Line 2: The end date/],
    [`email,name\na@example.com,${'n'.repeat(201)}`, /^Line 2: A name can have at most 200/],
    ['a@example.com,viewer', /^Line 1: It is not clear what each value means/],
    ['a@example.com,boss@example.com\nb@example.com,boss@example.com', /^Line 1: every line has 2 addresses/],
    ['Ada <a@example.com> Bo <b@example.com>', /^Line 1: It is not clear which name/],
    ['ci@service.invalid', /^Line 1: Addresses at service.invalid are kept/],
    ['a@example.com\n\x1b[2Jb@example.com', /^Line 2: “\ufffd\[2Jb@example.com” is not/],
    [`ada:${BCRYPT}`, /^Line 1: “ada” is not an email address.*give a domain/],
    ['ada\n---', /^Line 2: “---” is not an email/, { domain: 'example.com' }],
    ['ada', /“not a domain” is not a domain/, { domain: 'not a domain' }],
    [Buffer.from('zo\xeb@example.com', 'latin1'), /^Line 1: The address has letters that depend on the encoding/],
    [Buffer.from('a@example.com,Zo\xc3\xab\nb@example.com,Zo\xeb', 'latin1'), /^Line 2 is not UTF-8, and other/],
    [Buffer.from('a@example.com,Zo\xeb', 'latin1'), /“klingon” is not an encoding/, { encoding: 'klingon' }],
    ['PK\x03\x04', /workbook.*Save the sheet as CSV/],
    ['[{"email":"a@example.com"}]', /This is JSON/],
    ['', /nobody in it/],
    ['email,name\n', /nobody in it/],
    [tooMany, /It has 10,001 people, and one import takes 10,000/],
    [Buffer.alloc(5 * 2 ** 20 + 1, 'a'), /larger than the limit of 5 MiB/],
    ['users:\n  ada:\n\temail: a@example.com', /line 3: the line is indented with a tab/],
    ['users:\n  ada: {}\n  ada: {}', /line 3: the key "ada" is repeated/],
    ['users:\n  ada:\n    email: a@example.com\nkim:\n  email: k@example.com', /^Line 4: “kim” must be indented/],
    ['users:\n  ada:\n    email: a@example.com\n    disabled: perhaps', /^Line 2: “disabled” is “perhaps”/],
  ])
    t.regex(complaints(content, options), expected as RegExp);
});

test('a guessed encoding is owned up to, and a named one is used', (t) => {
  const bytes = Buffer.from('email,name\na@example.com,Dvo\xf8\xe1k', 'latin1');
  t.regex(read(bytes).notes[0], /was read as windows-1252/);
  t.like(read(bytes, { encoding: 'windows-1250' }), { notes: [], rows: [{ person: { name: 'Dvořák' } }] });
});

test("Authelia's users file keeps names, usernames, groups and the disabled flag", (t) => {
  const content = `---
users:
  Ada:
    displayname: "Ada King"
    password: '${argon2('m=65536,t=3,p=4')}'
    email: ada.king@example.com
    groups: &both [admins, dev]
    locale: en
  007:
    disabled: yes
    password: ${BCRYPT}
    groups: *both
...`;
  t.like(peopleIn(content, { domain: 'example.com' }), [
    {
      email: 'ada.king@example.com',
      name: 'Ada King',
      username: 'ada',
      role: 'analyst',
      groups: ['admins', 'dev'],
      active: true,
    },
    { email: '007@example.com', username: '007', groups: ['admins', 'dev'], active: false, losesPassword: false },
  ]);
});

test('a hash that cannot be kept is named, and never repeated', (t) => {
  for (const [hash, why] of [
    ['$apr1$abcdefgh$0123456789abcdefghijkl', /Apache’s MD5/],
    ['{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=', /SHA-1/],
    ['$6$rounds=50000$salt$digest', /SHA-512-crypt/],
    ['$pbkdf2-sha512$310000$salt$digest', /PBKDF2/],
    ['abJnggxhB/yWI', /DES-crypt/],
    ['hunter2', /plain text/],
    [BCRYPT.replace('$05$', '$14$'), /cost 14 would stall/],
    [BCRYPT.slice(0, -1), /damaged/],
    [argon2('m=1048576,t=1,p=8'), /m=1048576.*would stall/],
    [argon2('m=65536,t=9,p=4'), /would stall/],
    [argon2('m=8,t=1,p=4'), /damaged/],
  ]) {
    const [row] = rowsOf(`# Staff\nada:${hash}\n`, { domain: 'example.com' });
    t.like(row, { line: 2, problems: [], person: { username: 'ada', passwordHash: undefined, losesPassword: true } });
    t.regex(row.notes.join(), why as RegExp);
    t.false(JSON.stringify(row).includes(hash as string));
  }
  for (const line of [`ada:${BCRYPT}:a comment`, `ada:${BCRYPT.split('$').join('$$')}`])
    t.true(peopleIn(line, { domain: 'example.com' })[0].passwordHash.endsWith(BCRYPT));
  t.is(complaints(`a@example.com:${BCRYPT}\nkim ${BCRYPT}`), 'Line 2: The line is not of the form name:hash.');
});

test('a large file is read by another process, with the same result', async (t) => {
  const content = Array.from({ length: 1000 }, (_, index) => `p${index}:${BCRYPT}`).join('\n');
  t.deepEqual(
    await readAside(Buffer.from(content), { domain: 'example.com' }),
    read(content, { domain: 'example.com' }),
  );
});

test('no mixture of the formats makes the reader throw, and a guarded cell comes back as it was', (t) => {
  const pieces = ['email', 'name', 'users:', 'a@example.com', BCRYPT, ...',;\t"\n\n :<>#*&!{[-\'=\0é'];
  const text = fc.array(fc.constantFrom(...pieces), { maxLength: 25 }).map((each) => each.join(''));
  fc.assert(
    fc.property(text, (content) => {
      read(content);
      return unguardFormulas(guardFormulas(content)) === content;
    }),
    { numRuns: 1000 },
  );
  t.is(guardFormulas('=1;@a;b-c'), "'=1;'@a;b-c");
});
