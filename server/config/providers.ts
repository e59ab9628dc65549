import type { ProviderSettings } from './settings.ts';
import { displayName, flag, trustedUrl } from './values.ts';
import type { VariableName, Variables } from './variables.ts';

export function readGoogle(variables: Variables): ProviderSettings | undefined {
  const issuer = variables.read('GOOGLE_ISSUER', trustedUrl) ?? 'https://accounts.google.com';
  const clientId = variables.text('GOOGLE_CLIENT_ID');
  const clientSecret = variables.text('GOOGLE_CLIENT_SECRET');
  if (clientId && clientSecret) return { name: 'Google', issuer, clientId, clientSecret, trustEmail: false };
  warnIfHalfSet(variables, 'Google', ['GOOGLE_CLIENT_ID', 'GOOGLE_CLIENT_SECRET']);
  return undefined;
}

export function readOidc(variables: Variables): ProviderSettings | undefined {
  const name = variables.read('OIDC_NAME', displayName) ?? 'single sign-on';
  const issuer = variables.read('OIDC_ISSUER', trustedUrl);
  const clientId = variables.text('OIDC_CLIENT_ID');
  const clientSecret = variables.text('OIDC_CLIENT_SECRET');
  const trustEmail = variables.read('OIDC_TRUST_EMAIL', flag) ?? false;
  if (issuer && clientId && clientSecret) return { name, issuer, clientId, clientSecret, trustEmail };
  warnIfHalfSet(variables, 'OIDC', ['OIDC_ISSUER', 'OIDC_CLIENT_ID', 'OIDC_CLIENT_SECRET']);
  return undefined;
}

function warnIfHalfSet(variables: Variables, provider: string, required: VariableName[]): void {
  const missing = required.filter((name) => !variables.text(name));
  if (missing.length === required.length) return;
  variables.warn(`${provider} sign-in is only partly set up, so it is off. Set ${missing.join(' and ')} too.`);
}
