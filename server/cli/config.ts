import type { AppSettings, ProviderSettings, Settings } from '../config/settings.ts';

const MASK = '********';

/** Prints the settings in force as JSON. What is unset or off is `null`. */
export function printConfig(settings: Settings): void {
  process.stdout.write(`${JSON.stringify(describeSettings(settings), (_, value) => value ?? null, 2)}\n`);
}

/** Names each field, so that a secret added to the settings later is not printed by default. */
export function describeSettings(settings: Settings) {
  const { seedAdmin, cloudflare, mail, outboundProxy } = settings;
  return {
    name: settings.name,
    logo: settings.logo?.file,
    host: settings.host,
    port: settings.port,
    server_url: settings.serverUrl,
    data_dir: settings.dataDir,
    config_dir: settings.configDir,
    database_url: settings.databaseUrl && maskUrl(settings.databaseUrl),
    jwt_secret_key: settings.jwtSecretKey && MASK,
    encryption_key: settings.encryptionKey && MASK,
    seed_admin: seedAdmin && { email: seedAdmin.email, password: seedAdmin.password && MASK },
    bootstrap_token: settings.bootstrapToken && MASK,
    cloudflare: cloudflare && {
      issuer: cloudflare.issuer,
      audiences: cloudflare.audiences,
      certs_url: maskUrl(cloudflare.certsUrl),
      allowed_domains: cloudflare.allowedDomains,
    },
    google: settings.google && describeProvider(settings.google),
    oidc: settings.oidc && describeProvider(settings.oidc),
    mail: mail && {
      host: mail.host,
      port: mail.port,
      user: mail.user,
      password: mail.password && MASK,
      from: mail.from,
      tls: mail.tls,
    },
    trusted_proxies: settings.trustedProxies,
    max_connections: settings.maxConnections,
    metrics_token: settings.metricsToken && MASK,
    log_level: settings.logLevel,
    https_proxy: outboundProxy && maskUrl(outboundProxy.url),
    no_proxy: outboundProxy?.noProxy,
    allowed_domains: settings.allowedDomains,
    require_second_factor: settings.requireSecondFactor,
    audit_retention_days: settings.auditRetentionDays,
    newcomers: settings.newcomers,
    apps: settings.apps.map(describeApp),
    warnings: settings.warnings,
  };
}

function describeProvider({ name, issuer, clientId, trustEmail, emailClaim }: ProviderSettings) {
  return { name, issuer, client_id: clientId, client_secret: MASK, trust_email: trustEmail, email_claim: emailClaim };
}

function describeApp(app: AppSettings) {
  const { name, url, upstream, allow, public: paths, cloudflare_aud, ...rest } = app;
  return { name, url, upstream, allow, public: paths, cloudflare_aud, ...rest };
}

// PostgreSQL also takes a password in the query, and some proxies take a token in place of the user.
function maskUrl(url: string): string {
  return url
    .replace(/^(\w+:\/\/)([^:/?]*:)?[^/?]*@/, `$1$2${MASK}@`)
    .replace(/([?&](?!(?:sslmode|host|port|user)=)[^=&]*=)[^&]*/g, `$1${MASK}`);
}
