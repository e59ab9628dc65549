import { VERSION } from '../config/package.ts';
import type { Environment, Settings } from '../config/settings.ts';
import { type RunningServer, serve } from '../serve.ts';
import { signInButtons } from '../sign-in/methods.ts';

const EXIT_DEADLINE_MS = 9000;

function allowlistLines({ cloudflare, google, oidc, allowedDomains }: Settings): string[] {
  const lines: string[] = [];
  if (cloudflare)
    lines.push(`Domains allowed through Access: ${cloudflare.allowedDomains.join(', ') || 'any that Access admits'}`);
  if (google || oidc || (!cloudflare && allowedDomains.length > 0)) {
    lines.push(
      `Domains allowed through Google and OIDC: ${allowedDomains.join(', ') || 'none listed, so existing users only'}`,
    );
  }
  return lines;
}

async function banner({ instance, port }: RunningServer): Promise<string> {
  const { settings } = instance.services;
  const { cloudflare, host } = settings;
  const apps = instance.services.apps.current.all;
  const ways = [
    ...(cloudflare ? [`Cloudflare Access (${cloudflare.issuer})`] : []),
    ...signInButtons(settings).map(({ name }) => name),
  ];
  const setupLink = await instance.setupLink();
  return [
    `Gatehouse ${VERSION} is listening on http://${host.includes(':') ? `[${host}]` : host}:${port}`,
    `Address: ${settings.serverUrl}`,
    `Ways in: ${ways.join(', ')}`,
    ...allowlistLines(settings),
    ...(apps.length > 0 ? [`Apps: ${apps.map(({ name }) => name).join(', ')}`] : []),
    ...(setupLink ? ['', 'There is no admin yet. Create one at', `  ${setupLink}`] : []),
    '',
  ].join('\n');
}

export async function serveCommand(env: Environment): Promise<void> {
  const running = await serve(env);
  const { log } = running.instance.services;
  const stop = async (signal: string): Promise<void> => {
    log.info({ signal }, 'shutting down');
    setTimeout(() => process.exit(1), EXIT_DEADLINE_MS).unref();
    await running.close();
    process.exit(0);
  };
  process.on('SIGTERM', stop).on('SIGINT', stop);
  process.on('unhandledRejection', (err) => log.error({ err }, 'a background task failed'));
  process.stdout.write(await banner(running));
}
