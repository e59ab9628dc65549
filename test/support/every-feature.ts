import { startMailbox } from './mailbox.ts';
import { startProvider } from './provider.ts';
import { startTeam } from './team.ts';

export const METRICS_TOKEN = 'a-metrics-token-that-is-long-enough-to-be-taken';

/** A team whose server has every optional feature on, and so every route. */
export async function startWithEveryFeature(t) {
  const [mailbox, provider] = await Promise.all([startMailbox(t), startProvider(t)]);
  const team = await startTeam(t, {
    cloudflare: true,
    env: { ...mailbox.env, ...provider.envAs('GOOGLE'), ...provider.envAs('OIDC'), METRICS_TOKEN },
    instance: { apps: [{ name: 'wiki', url: 'http://wiki.one.test' }] },
  });
  provider.register(['google', 'oidc'].map((method) => `${team.url}/auth/${method}/callback`));
  return { ...team, mailbox };
}
