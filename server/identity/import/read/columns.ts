import { misspelt, quoted, UnreadableFile } from './file.ts';

/** The headers of each field, in small letters and with nothing but letters and digits. The earlier one is preferred. */
const HEADERS = {
  email: `email emailaddress primaryemail primaryemailaddress primarysmtpaddress workemail useremail memberemail emails
    emailaddresses emailid email1value mail mailaddress emailadresse mailadresse adresseemail adressemail courriel
    correo correoelectrónico emailadres epost`,
  signInName: 'userprincipalname upn',
  username: 'username login loginname user benutzername',
  name: 'fullname displayname name membername anzeigename nomcomplet nombrecompleto nom nombre naam',
  firstName: 'firstname givenname forename first vorname prénom voornaam',
  lastName: 'lastname surname familyname last nachname apellido apellidos achternaam',
  role: 'role',
  groups: 'groups group gruppen gruppe groupes grupos',
  status: 'status accountstatus userstatus',
  active: 'active enabled accountenabled isactive isenabled',
  disabled: `disabled deactivated suspended inactive blocked blockcredential locked archived deleted isdisabled
    isdeactivated issuspended isblocked islocked accountdisabled accountlocked`,
  deletedAt: 'softdeletiontimestamp',
  guest: 'guest isguest',
  userType: 'usertype',
  ends: 'expiresat expires enddate lastday expiry expirydate expiration expirationdate expireson validuntil',
};

export type Field = keyof typeof HEADERS;
/** Each field's places in a row. Only a restriction has more than one. */
export type Columns = Partial<Record<Field, number[]>>;

/** To leave out such a column would admit someone whom the file keeps out. */
const RESTRICTIONS: Field[] = ['status', 'active', 'disabled', 'deletedAt', 'guest', 'userType', 'ends'];

const FIELDS = Object.entries(HEADERS).map(([field, names]) => [field as Field, names.split(/\s+/)] as const);

/** Google writes "Email Address [Required]", and forms "Email (work)" or "Email *". */
function plain(header: string): string {
  if (header.includes('@') || header.length > 100) return '';
  return header
    .normalize('NFKC')
    .toLowerCase()
    .replace(/\[.*?\]|\(.*?\)/g, '')
    .replace(/[^\p{L}\p{N}]/gu, '');
}

export function knownHeaderCount(cells: string[]): number {
  return cells.map(plain).filter((header) => FIELDS.some(([, names]) => names.includes(header))).length;
}

/** Whether these cells name a column that says who each row is. */
export function isHeader(cells: string[]): boolean {
  const headers = cells.map(plain);
  const has = (wanted: Field): boolean =>
    FIELDS.some(([field, names]) => field === wanted && names.some((name) => headers.includes(name)));
  return !cells.some((cell) => /\S@\S/.test(cell)) && (has('email') || has('signInName') || has('username'));
}

function refuseMisspeltRestriction(cells: string[], line: number): void {
  const restrictions = FIELDS.flatMap(([field, names]) => (RESTRICTIONS.includes(field) ? names : []));
  for (const cell of cells) {
    const meant = knownHeaderCount([cell]) === 0 && misspelt(plain(cell), restrictions);
    if (meant)
      throw new UnreadableFile(
        `Line ${line}: the column ${quoted(cell)} looks like ${quoted(meant)}. Correct it, or give it another name.`,
      );
  }
}

export function columnsOf(cells: string[], line: number): Columns {
  const headers = cells.map(plain);
  const columns: Columns = {};
  for (const [field, names] of FIELDS) {
    const present = names.filter((name) => headers.includes(name));
    for (const header of RESTRICTIONS.includes(field) ? present : present.slice(0, 1)) {
      const [first, last] = [headers.indexOf(header), headers.lastIndexOf(header)];
      if (first !== last) {
        const both = `${quoted(cells[first] ?? '')} and ${quoted(cells[last] ?? '')}`;
        throw new UnreadableFile(`Line ${line}: the columns ${both} mean the same. Remove or rename one.`);
      }
      columns[field] = [...(columns[field] ?? []), first];
    }
  }
  refuseMisspeltRestriction(cells, line);
  return columns;
}
