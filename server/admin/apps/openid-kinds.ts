import type { OidcSettings } from '../../config/settings.ts';

// What each kind of app wants to be told. The page marks each kind whose settings have not been run.

export interface PasteValues {
  issuer: string;
  id: string;
  secret: string;
  /** The first of the app's redirect URIs. */
  redirect: string;
  discovery: string;
  authorize: string;
  token: string;
  userinfo: string;
  logout: string;
}

export interface AppKind {
  title: string;
  /** A path is joined to the app's address. */
  redirects: string[];
  backchannel?: string;
  isPublic?: boolean;
  /** With these settings it refreshes its tokens, and so notices a removal. */
  refreshes?: boolean;
  /** Whether these very settings have signed someone in to the real app. */
  wasRun?: boolean;
  where: string;
  settings(values: PasteValues): string[];
}

const ENVIRONMENT = 'Add these to its environment, and restart it.';

function forge(title: string, username: string): AppKind {
  return {
    title,
    redirects: ['/user/oauth2/gatehouse/callback'],
    where: `Run this as the user that ${title} runs as. For it to make people's accounts, set ENABLE_AUTO_REGISTRATION = true and USERNAME = ${username} under [oauth2_client] in app.ini. Then restart it.`,
    settings: (v) => [
      `${title.toLowerCase()} admin auth add-oauth --name gatehouse --provider openidConnect \\`,
      `  --key ${v.id} --secret ${v.secret} \\`,
      `  --auto-discover-url ${v.discovery} \\`,
      '  --scopes email --scopes profile --group-claim-name groups',
    ],
  };
}

/** For an app that is set up in a form of its own, with every endpoint typed in. */
function typedEndpoints(v: PasteValues): string[] {
  return [
    `Client ID: ${v.id}`,
    `Client secret: ${v.secret}`,
    `Authorization URL: ${v.authorize}`,
    `Token URL: ${v.token}`,
    `Userinfo (resource) URL: ${v.userinfo}`,
    `Redirect URL: ${v.redirect}`,
    'Scopes: openid email profile',
  ];
}

export const APP_KINDS = new Map<string, AppKind>(
  Object.entries<AppKind>({
    apache: {
      title: 'Apache (mod_auth_openidc)',
      redirects: ['/redirect_uri'],
      backchannel: '/redirect_uri?logout=backchannel',
      wasRun: true,
      where: "Add this to the site's VirtualHost, with an OIDCCryptoPassphrase of your own, and reload Apache.",
      settings: (v) => [
        `OIDCProviderMetadataURL ${v.discovery}`,
        `OIDCClientID ${v.id}`,
        `OIDCClientSecret ${v.secret}`,
        `OIDCRedirectURI ${v.redirect}`,
        'OIDCScope "openid email profile"',
        'OIDCPKCEMethod S256',
        'OIDCRemoteUserClaim preferred_username',
        '<Location />',
        '  AuthType openid-connect',
        '  Require valid-user',
        '</Location>',
      ],
    },
    argocd: {
      title: 'Argo CD',
      redirects: ['/auth/callback'],
      where:
        'Add this to the ConfigMap argocd-cm. Its command line is a second app: a public one that returns to http://localhost:8085/auth/callback, named here as cliClientID.',
      settings: (v) => [
        'oidc.config: |',
        '  name: Gatehouse',
        `  issuer: ${v.issuer}`,
        `  clientID: "${v.id}"`,
        `  clientSecret: "${v.secret}"`,
        '  requestedScopes: [openid, email, profile, groups]',
      ],
    },
    authjs: {
      title: 'Auth.js',
      redirects: ['/auth/callback/gatehouse', '/api/auth/callback/gatehouse'],
      where: 'Add this to its providers, and keep the secret in the environment.',
      settings: (v) => [
        '{',
        "  id: 'gatehouse',",
        "  name: 'Gatehouse',",
        "  type: 'oidc',",
        `  issuer: '${v.issuer}',`,
        `  clientId: '${v.id}',`,
        `  clientSecret: '${v.secret}',`,
        '}',
      ],
    },
    dex: {
      title: 'Dex',
      redirects: ['/dex/callback'],
      where: 'Add this under connectors in its configuration.',
      settings: (v) => [
        '- type: oidc',
        '  id: gatehouse',
        '  name: Gatehouse',
        '  config:',
        `    issuer: ${v.issuer}`,
        `    clientID: "${v.id}"`,
        `    clientSecret: "${v.secret}"`,
        `    redirectURI: ${v.redirect}`,
        '    insecureEnableGroups: true',
      ],
    },
    forgejo: forge('Forgejo', 'nickname'),
    gitea: { ...forge('Gitea', 'preferred_username'), wasRun: true },
    grafana: {
      title: 'Grafana',
      redirects: ['/login/generic_oauth'],
      refreshes: true,
      where:
        "Add this to grafana.ini, where root_url must be the app's address, and restart it. Admins become its admins, and analysts its editors.",
      settings: (v) => [
        '[auth.generic_oauth]',
        'enabled = true',
        'name = Gatehouse',
        `client_id = ${v.id}`,
        `client_secret = ${v.secret}`,
        'scopes = openid email profile',
        `auth_url = ${v.authorize}`,
        `token_url = ${v.token}`,
        `api_url = ${v.userinfo}`,
        'login_attribute_path = preferred_username',
        "role_attribute_path = role == 'admin' && 'Admin' || role == 'analyst' && 'Editor' || 'Viewer'",
        'use_pkce = true',
        'use_refresh_token = true',
      ],
    },
    headscale: {
      title: 'Headscale',
      redirects: ['/oidc/callback'],
      where: 'Add this to its config.yaml, and restart it.',
      settings: (v) => [
        'oidc:',
        `  issuer: ${v.issuer}`,
        `  client_id: "${v.id}"`,
        `  client_secret: "${v.secret}"`,
        '  scope: [openid, email, profile, groups]',
      ],
    },
    immich: {
      title: 'Immich',
      redirects: ['/auth/login', '/user-settings', 'app.immich:///oauth-callback'],
      where: 'Fill these in under Administration, Settings, OAuth.',
      settings: (v) => [
        `Issuer URL: ${v.issuer}`,
        `Client ID: ${v.id}`,
        `Client secret: ${v.secret}`,
        'Scope: openid email profile',
        'Signing algorithm: RS256',
        'Storage label claim: preferred_username',
      ],
    },
    kubelogin: {
      title: 'kubelogin',
      redirects: ['http://localhost:8000'],
      isPublic: true,
      refreshes: true,
      where: "Each person runs this. The cluster's API server needs the same issuer and client ID.",
      settings: (v) => [
        'kubectl oidc-login setup \\',
        `  --oidc-issuer-url=${v.issuer} --oidc-client-id=${v.id} \\`,
        '  --oidc-extra-scope=email --oidc-extra-scope=groups --oidc-extra-scope=offline_access',
      ],
    },
    miniflux: {
      title: 'Miniflux',
      redirects: ['/oauth2/oidc/callback'],
      where: ENVIRONMENT,
      settings: (v) => [
        'OAUTH2_PROVIDER=oidc',
        `OAUTH2_CLIENT_ID=${v.id}`,
        `OAUTH2_CLIENT_SECRET=${v.secret}`,
        `OAUTH2_REDIRECT_URL=${v.redirect}`,
        `OAUTH2_OIDC_DISCOVERY_ENDPOINT=${v.issuer}`,
        'OAUTH2_USER_CREATION=1',
      ],
    },
    minio: {
      title: 'MinIO',
      redirects: ['/oauth_callback'],
      where: `${ENVIRONMENT} A person gets the policies that are named like their groups.`,
      settings: (v) => [
        `MINIO_IDENTITY_OPENID_CONFIG_URL=${v.discovery}`,
        `MINIO_IDENTITY_OPENID_CLIENT_ID=${v.id}`,
        `MINIO_IDENTITY_OPENID_CLIENT_SECRET=${v.secret}`,
        `MINIO_IDENTITY_OPENID_REDIRECT_URI=${v.redirect}`,
        'MINIO_IDENTITY_OPENID_SCOPES=openid,email,profile,groups',
        'MINIO_IDENTITY_OPENID_CLAIM_NAME=groups',
      ],
    },
    nextcloud: {
      title: 'Nextcloud',
      redirects: ['/apps/user_oidc/code', '/index.php/apps/user_oidc/code'],
      backchannel: '/index.php/apps/user_oidc/backchannel-logout/Gatehouse',
      where: "Run these in Nextcloud's folder, as its web server's user.",
      settings: (v) => [
        'php occ app:install user_oidc',
        `php occ user_oidc:provider Gatehouse --clientid=${v.id} \\`,
        `  --clientsecret=${v.secret} \\`,
        `  --discoveryuri=${v.discovery}`,
      ],
    },
    'oauth2-proxy': {
      title: 'oauth2-proxy',
      redirects: ['/oauth2/callback'],
      wasRun: true,
      refreshes: true,
      where: `Add these to its environment, beside its own cookie secret, and restart it. Without the last line, it goes on admitting someone for seven days after they have lost access.`,
      settings: (v) => [
        'OAUTH2_PROXY_PROVIDER=oidc',
        `OAUTH2_PROXY_OIDC_ISSUER_URL=${v.issuer}`,
        `OAUTH2_PROXY_CLIENT_ID=${v.id}`,
        `OAUTH2_PROXY_CLIENT_SECRET=${v.secret}`,
        `OAUTH2_PROXY_REDIRECT_URL=${v.redirect}`,
        'OAUTH2_PROXY_CODE_CHALLENGE_METHOD=S256',
        'OAUTH2_PROXY_EMAIL_DOMAINS=*',
        'OAUTH2_PROXY_COOKIE_REFRESH=5m',
      ],
    },
    'open-webui': {
      title: 'Open WebUI',
      redirects: ['/oauth/oidc/callback'],
      where: ENVIRONMENT,
      settings: (v) => [
        'ENABLE_OAUTH_SIGNUP=true',
        'OAUTH_PROVIDER_NAME=Gatehouse',
        `OPENID_PROVIDER_URL=${v.discovery}`,
        `OAUTH_CLIENT_ID=${v.id}`,
        `OAUTH_CLIENT_SECRET=${v.secret}`,
        `OPENID_REDIRECT_URI=${v.redirect}`,
      ],
    },
    outline: {
      title: 'Outline',
      redirects: ['/auth/oidc.callback'],
      where: ENVIRONMENT,
      settings: (v) => [
        'OIDC_DISPLAY_NAME=Gatehouse',
        `OIDC_CLIENT_ID=${v.id}`,
        `OIDC_CLIENT_SECRET=${v.secret}`,
        `OIDC_AUTH_URI=${v.authorize}`,
        `OIDC_TOKEN_URI=${v.token}`,
        `OIDC_USERINFO_URI=${v.userinfo}`,
        `OIDC_LOGOUT_URI=${v.logout}`,
        'OIDC_SCOPES=openid email profile offline_access',
      ],
    },
    paperless: {
      title: 'Paperless',
      redirects: ['/accounts/oidc/gatehouse/login/callback/'],
      where: ENVIRONMENT,
      settings(v) {
        const app = {
          provider_id: 'gatehouse',
          name: 'Gatehouse',
          client_id: v.id,
          secret: v.secret,
          settings: { server_url: v.discovery },
        };
        return [
          'PAPERLESS_APPS=allauth.socialaccount.providers.openid_connect',
          `PAPERLESS_SOCIALACCOUNT_PROVIDERS=${JSON.stringify({ openid_connect: { APPS: [app] } })}`,
        ];
      },
    },
    portainer: {
      title: 'Portainer',
      redirects: [''],
      where: 'Fill these in under Settings, Authentication, OAuth, with the provider Custom.',
      settings: (v) => [...typedEndpoints(v), 'User identifier: preferred_username'],
    },
    proxmox: {
      title: 'Proxmox VE',
      redirects: [''],
      where: 'Run this on a node, and then give its new users their permissions.',
      settings: (v) => [
        `pveum realm add gatehouse --type openid --issuer-url ${v.issuer} \\`,
        `  --client-id ${v.id} --client-key ${v.secret} \\`,
        '  --username-claim username --autocreate 1',
      ],
    },
    tinyauth: {
      title: 'Tinyauth',
      redirects: ['/api/oauth/callback/gatehouse'],
      where:
        'Give it a provider named gatehouse with these values. The names of its variables differ between its releases.',
      settings: typedEndpoints,
    },
    vaultwarden: {
      title: 'Vaultwarden',
      redirects: ['/identity/connect/oidc-signin'],
      refreshes: true,
      where: ENVIRONMENT,
      settings: (v) => [
        'SSO_ENABLED=true',
        `SSO_AUTHORITY=${v.issuer}`,
        `SSO_CLIENT_ID=${v.id}`,
        `SSO_CLIENT_SECRET=${v.secret}`,
        'SSO_SCOPES=email profile offline_access',
      ],
    },
  }),
);

export function kindChoices(): string[][] {
  return [...[...APP_KINDS].map(([id, { title }]) => [id, title]), ['other', 'Other']];
}

/** What a new app of this kind at this address starts with. */
export function settingsOfKind({ redirects, backchannel, isPublic }: AppKind, url: string): OidcSettings {
  const at = (path: string): string => (path.includes(':') ? path : url.replace(/\/$/, '') + path);
  return { redirect_uris: redirects.map(at), backchannel_logout_uri: backchannel && at(backchannel), public: isPublic };
}

/** The kind is not stored: an app's redirect URI gives it away, and where two kinds share one, its name. */
export function guessKind(name: string, url: string, { redirect_uris = [] }: OidcSettings): string {
  const fitting = [...APP_KINDS].filter(([, kind]) =>
    settingsOfKind(kind, url).redirect_uris?.some((uri) => redirect_uris.includes(uri)),
  );
  const named = fitting.find(([id]) => name.toLowerCase().includes(id));
  // Many apps return to their bare address, or to /auth/callback.
  const [only, another] = fitting.filter(([id]) => !['argocd', 'kubelogin'].includes(id));
  return (named ?? (another ? undefined : only))?.[0] ?? 'other';
}
