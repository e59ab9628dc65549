import { type ProviderSettings, SettingsError } from '../settings.ts';
import { displayName, flag, parsed, trustedUrl } from '../values.ts';
import type { VariableName, Variables } from './variables.ts';

const claimName = parsed(
  (value) => (/^[^\s\p{C},;"']{1,200}$/u.test(value) ? value : undefined),
  'must be the name of one claim, like preferred_username.',
);

export function readGoogle(variables: Variables): ProviderSettings | undefined {
  const on = isOn(variables, 'Google', ['GOOGLE_CLIENT_ID', 'GOOGLE_CLIENT_SECRET']);
  const read = on ? variables.read : variables.readUnused;
  const issuer = read('GOOGLE_ISSUER', trustedUrl) ?? 'https://accounts.google.com';
  const clientId = variables.text('GOOGLE_CLIENT_ID');
  const clientSecret = on && variables.text('GOOGLE_CLIENT_SECRET');
  if (!clientId || !clientSecret) return undefined;
  return { name: 'Google', issuer, clientId, clientSecret, trustEmail: false, emailClaim: 'email' };
}

export function readOidc(variables: Variables): ProviderSettings | undefined {
  const on = isOn(variables, 'OIDC', ['OIDC_ISSUER', 'OIDC_CLIENT_ID', 'OIDC_CLIENT_SECRET']);
  const read = on ? variables.read : variables.readUnused;
  const name = read('OIDC_NAME', displayName) ?? 'single sign-on';
  const issuer = read('OIDC_ISSUER', trustedUrl);
  const trustEmail = read('OIDC_TRUST_EMAIL', flag) ?? false;
  const emailClaim = read('OIDC_EMAIL_CLAIM', claimName) ?? 'email';
  const clientId = variables.text('OIDC_CLIENT_ID');
  const clientSecret = on && variables.text('OIDC_CLIENT_SECRET');
  if (!issuer || !clientId || !clientSecret) return undefined;
  if (emailClaim !== 'email' && !trustEmail) {
    throw new SettingsError(
      `OIDC_EMAIL_CLAIM needs OIDC_TRUST_EMAIL=true, because a provider verifies no claim but email. Set that only if nobody can choose their own ${emailClaim}.`,
    );
  }
  return { name, issuer, clientId, clientSecret, trustEmail, emailClaim };
}

function isOn(variables: Variables, provider: string, required: VariableName[]): boolean {
  const missing = required.filter((name) => !variables.isSet(name));
  if (missing.length > 0 && missing.length < required.length) {
    variables.warn(`${provider} sign-in is only partly set up, so it is off. Set ${missing.join(' and ')} too.`);
  }
  return missing.length === 0;
}
