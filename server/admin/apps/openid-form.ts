import type { AppSettings } from '../../config/settings.ts';
import { formField, isTicked, queryParam } from '../../http/request/input.ts';
import type { Context } from '../../http/services.ts';
import { APP_KINDS, settingsOfKind } from './openid-kinds.ts';

// The part of an app's form that is about OpenID: admin/apps/openid-fields.njk.

const LISTS = ['redirect_uris', 'post_logout_redirect_uris'] as const;

/** Each list has one address on each line. */
export interface OpenIdValues extends Record<(typeof LISTS)[number], string> {
  /** The form was opened as "signs in with OpenID". */
  isChosen: boolean;
  kind: string;
  backchannel_logout_uri: string;
  public: boolean;
  device: boolean;
  withoutGate: boolean;
}

const linesOf = (text: string): string[] => text.split(/\s+/).filter(Boolean);

export function openIdValuesOf({ oidc, gate }: Pick<AppSettings, 'oidc' | 'gate'>): OpenIdValues {
  return {
    isChosen: false,
    kind: '',
    redirect_uris: oidc?.redirect_uris?.join('\n') ?? '',
    post_logout_redirect_uris: oidc?.post_logout_redirect_uris?.join('\n') ?? '',
    backchannel_logout_uri: oidc?.backchannel_logout_uri ?? '',
    public: oidc?.public === true,
    device: oidc?.device === true,
    withoutGate: gate === false,
  };
}

export function newOpenIdValues(ctx: Context): OpenIdValues {
  const isChosen = queryParam(ctx, 'with') === 'openid';
  return { ...openIdValuesOf({}), isChosen, withoutGate: isChosen };
}

/** A failed attempt's button names an address to add. It is only filled in: the edit is still reviewed, and saved by hand. */
export function withSuggestion(ctx: Context, values: OpenIdValues): OpenIdValues {
  const added = LISTS.map((list) => [list, `${values[list]}\n${queryParam(ctx, list) ?? ''}`.trim()]);
  return { ...values, ...Object.fromEntries(added) };
}

export function postedOpenIdValues(ctx: Context): OpenIdValues {
  const text = (name: string): string => formField(ctx, name).trim();
  return {
    isChosen: text('with') === 'openid',
    kind: text('kind'),
    redirect_uris: text('redirect_uris'),
    post_logout_redirect_uris: text('post_logout_redirect_uris'),
    backchannel_logout_uri: text('backchannel_logout_uri'),
    public: isTicked(ctx, 'public_client'),
    device: isTicked(ctx, 'device'),
    withoutGate: isTicked(ctx, 'without_gate'),
  };
}

/** The keys `gate` and `oidc`, for the schema. What was typed is added to what the kind of app is known to need. */
export function openIdKeys(values: OpenIdValues, url: string): { gate?: false; oidc?: object } {
  const kind = APP_KINDS.get(values.kind);
  const address = URL.parse(url);
  const known = kind && address ? settingsOfKind(kind, address.href) : {};
  const all = {
    redirect_uris: [...(known.redirect_uris ?? []), ...linesOf(values.redirect_uris)],
    post_logout_redirect_uris: linesOf(values.post_logout_redirect_uris),
    backchannel_logout_uri: values.backchannel_logout_uri || known.backchannel_logout_uri,
    public: values.public || known.public,
    device: values.device,
  };
  const given = Object.entries(all).filter(([, value]) => (Array.isArray(value) ? value.length > 0 : value));
  const oidc = given.length > 0 || values.isChosen ? Object.fromEntries(given) : undefined;
  return { gate: values.withoutGate ? false : undefined, oidc };
}

/** For the review of an edit. Whoever holds a redirect URI is handed people's sign-ins, so each new one is spelt out. */
export function openIdChanges(before: AppSettings, after: AppSettings): string[] {
  const added = (after.oidc?.redirect_uris ?? []).filter((uri) => !before.oidc?.redirect_uris?.includes(uri));
  return [
    ...added.map((uri) => `People's sign-ins will be handed to ${uri}. Save only if that address is the app's own.`),
    ...(before.oidc && !after.oidc ? ['It will no longer sign people in with OpenID, and its tokens end.'] : []),
    ...(after.oidc?.public && before.oidc && !before.oidc.public
      ? ['Its secret will no longer be asked for, so its present tokens stop working.']
      : []),
    ...(before.gate !== false && after.gate === false ? ['The gate will no longer stand in front of it.'] : []),
  ];
}
