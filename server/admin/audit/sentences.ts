import type { AuditAction } from '../../core/audit-actions.ts';
import { counted, listed } from '../../core/text.ts';
import { FORMAT_NAMES, people } from '../../identity/import/wording.ts';
import {
  appChanges,
  type Fields,
  fieldsOf,
  namesIn,
  personChanges,
  quoted,
  timeInWords,
  untilInWords,
} from './changes.ts';

/** What a sentence needs beside the entry's detail. */
export interface Setting {
  /** Such as "with a password". */
  how: string;
  /** The method's own name, such as "Google". */
  method: string;
  isService: boolean;
}

/** The first sentence says what happened. One that does not apply is falsy. The person is named beside them. */
type Telling = (detail: Fields, setting: Setting) => unknown[];

const LINK_NAMES: Fields = {
  'sign-in': 'A link to sign in',
  reset: 'A link to reset the password',
  invitation: 'An invitation',
};

function roleAndGroups({ role, groups, guest }: Fields, isService: boolean): string {
  const names = namesIn(groups);
  const inGroups = names.length > 0 ? ` in ${listed(names)}` : '';
  return isService
    ? inGroups
    : ` as ${role === 'viewer' || guest ? 'a' : 'an'} ${guest ? 'guest ' : ''}${role}${inGroups}`;
}

function account({ name }: Fields, isService: boolean): string {
  return isService ? `The service account ${quoted(name)}` : quoted(name);
}

const token = ({ name, app }: Fields): string => `The token ${quoted(name)}${app ? ` for ${app}` : ''}`;
const where = ({ source }: Fields): string => (source === 'file' ? ' in instance.yaml' : '');
const appDetails = ({ before, after }: Fields): string[] => appChanges(fieldsOf(before), fieldsOf(after));

export const TELLINGS: Record<AuditAction, Telling> = {
  sign_in: ({ second_factor }, { how }) => [`Signed in ${how}${second_factor ? ' and a second factor' : ''}.`],
  'sign_in.refused': ({ app }, { how }) => [`A sign-in ${how}${app ? ` at ${app}` : ''} was refused.`],
  'access.denied': ({ app }, { how }) => [`Access${app ? ` to ${app}` : ''} was denied.`, `They had come ${how}.`],
  sign_out: (_, { how }) => [`Signed out of a session that began ${how}.`],
  'session.revoked': ({ sessions }) => [`${counted(Number(sessions), 'session was', 'sessions were')} ended.`],
  'user.created': ({ after }, { isService }) => {
    const user = fieldsOf(after);
    return [
      `${account(user, isService)} was added${roleAndGroups(user, isService)}.`,
      user.expires_at && `The account ends on ${timeInWords(user.expires_at)}.`,
      user.active === false && 'The account is deactivated.',
    ];
  },
  'user.changed': ({ before, after }) => personChanges(fieldsOf(before), fieldsOf(after)),
  'user.deleted': ({ before }, { isService }) => {
    const user = fieldsOf(before);
    const was = roleAndGroups(user, isService);
    return [`${account(user, isService)} was deleted.`, was && `The account was here${was}.`];
  },
  'users.imported': ({ people: count, format, invited }) => [
    `An import added ${people(Number(count))} from ${(FORMAT_NAMES as Fields)[String(format)] ?? 'a file'}.`,
    invited && `It invited ${invited} of them.`,
  ],
  'invitations.retried': ({ invitations }) => [
    `${counted(Number(invitations), 'invitation was', 'invitations were')} queued again.`,
  ],
  'invitations.stopped': ({ invitations }) => [
    `${counted(Number(invitations), 'invitation was', 'invitations were')} stopped before being mailed.`,
  ],
  'password.changed': ({ had_password }) => [had_password ? 'The password was changed.' : 'A first password was set.'],
  'link.issued': ({ purpose, asked_by }) => [
    `${LINK_NAMES[String(purpose)] ?? 'A link'} was issued.`,
    asked_by && `An import by ${asked_by} asked for it.`,
  ],
  'token.created': (detail) => [
    `${token(detail)} was created.`,
    detail.expires_at ? `It expires on ${timeInWords(detail.expires_at)}.` : 'It never expires.',
  ],
  'token.revoked': (detail) => [`${token(detail)} was revoked.`],
  'provider.linked': ({ issuer, subject }, { method }) => [
    `Their ${method} account was linked.`,
    `It is ${quoted(subject)} at ${issuer}.`,
  ],
  'provider.unlinked': ({ issuer }, { method }) => [`Their ${method} account at ${issuer} was unlinked.`],
  'passkey.added': ({ name }) => [`The passkey ${quoted(name)} was added.`],
  'passkey.renamed': ({ before, after }) => [
    `The passkey ${quoted(fieldsOf(before).name)} was renamed to ${quoted(fieldsOf(after).name)}.`,
  ],
  'passkey.removed': ({ name }) => [`The passkey ${quoted(name)} was removed.`],
  'totp.added': ({ replaced }) => [`An authenticator app was added${replaced ? ' in place of the earlier one' : ''}.`],
  'totp.removed': () => ['The authenticator app was removed.'],
  'recovery_codes.renewed': () => ['New recovery codes were made.'],
  'recovery_code.used': ({ left }) => [
    'A recovery code was used.',
    left ? `${counted(Number(left), 'is', 'are')} left.` : 'It was the last one.',
  ],
  'second_factor.reset': ({ before }) => {
    const { totp, passkeys } = fieldsOf(before);
    const lost = [totp ? ['an authenticator app'] : [], passkeys ? [counted(Number(passkeys), 'passkey')] : []].flat();
    return ['The second factor was reset.', lost.length > 0 && `That removed ${listed(lost)}.`];
  },
  'second_factor.shown': () => ['Showed a second factor.'],
  'app.created': (detail) => [`The app ${detail.app} was added${where(detail)}.`, ...appDetails(detail)],
  'app.changed': (detail) => [`The app ${detail.app} was changed${where(detail)}.`, ...appDetails(detail)],
  'app.deleted': (detail) => [`The app ${detail.app} was deleted${where(detail)}.`, ...appDetails(detail)],
  'app.opened': ({ app, offline }, { how }) => [
    `Opened ${app}.`,
    `They had come ${how}.`,
    offline && 'The app may stay signed in after the session ends.',
  ],
  'app.signed_out': ({ app }) => [`Their sign-in at ${app} ended.`],
  'app.secret_made': ({ app }) => [`A new client secret was made for ${app}.`],
  'client.connected': ({ app, client, client_id, answer_to }, { how }) => [
    `Let an MCP client that calls itself ${quoted(client)} use ${app}.`,
    `They had come ${how}.`,
    `The answer went to ${answer_to}, for the client ID ${client_id}.`,
  ],
  'client.disconnected': ({ app, client, client_id }) => [
    `The MCP client ${quoted(client)} was disconnected from ${app}.`,
    `Its client ID is ${client_id}.`,
  ],
  'keys.rotated': ({ key }) => ['The OpenID signing key was replaced.', `The new one is ${key}.`],
  'apps.reloaded': ({ apps }) => [`instance.yaml was reloaded, with ${counted(Number(apps), 'app')}.`],
  'grant.given': ({ app, before, after }) => [
    `Access to ${app} was granted ${untilInWords(fieldsOf(after).expires_at)}.`,
    before && `That replaced a grant ${untilInWords(fieldsOf(before).expires_at)}.`,
  ],
  'grant.ended': ({ app, before }) => [
    `The grant for ${app} was ended.`,
    `It had been given ${untilInWords(fieldsOf(before).expires_at)}.`,
  ],
  'access.requested': ({ app, note }) => [`Asked for access to ${app}.`, note && `They wrote ${quoted(note)}.`],
  'access.declined': ({ app }) => [`Their request for ${app} was declined.`],
  setup: () => ['Setup made the first admin.'],
  'backup.restored': ({ taken_at, users }) => [
    `A backup from ${timeInWords(taken_at)} was restored, with ${counted(Number(users), 'account')}.`,
  ],
};
