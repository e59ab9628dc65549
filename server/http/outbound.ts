import type { Dispatcher } from 'undici';
import type { Settings } from '../config/settings.ts';

const MAX_REPLY_BYTES = 1 << 20;

export interface OutboundRequest {
  method?: string;
  headers?: Record<string, string>;
  body?: string;
  /** Required, so that no call can hang. */
  signal: AbortSignal;
}

/** Calls to Cloudflare and OpenID providers: through `HTTPS_PROXY`, bounded in size, and never following a redirect. */
export interface Outbound {
  request(
    url: string,
    request: OutboundRequest,
  ): Promise<{ status: number; headers: Dispatcher.ResponseData['headers']; text: string }>;
  /** For a stranger's address. The caller brings its own guard and limits, which a proxy in between would blind. */
  fetchAsGiven: typeof fetch;
  /** Loads the HTTP client, so that the first call's deadline is not spent on that. It calls nobody. */
  prepare(): Promise<unknown>;
  close(): Promise<void>;
}

async function createDispatcher({ outboundProxy }: Pick<Settings, 'outboundProxy'>): Promise<Dispatcher> {
  const { EnvHttpProxyAgent } = await import('undici');
  // Empty strings, since the agent would fill a gap from the process's own environment.
  return new EnvHttpProxyAgent({
    httpProxy: '',
    httpsProxy: outboundProxy?.url ?? '',
    noProxy: outboundProxy?.noProxy ?? '',
    maxResponseSize: MAX_REPLY_BYTES,
  });
}

function rejectOnAbort(signal: AbortSignal): Promise<never> {
  return new Promise((_resolve, reject) =>
    signal.addEventListener('abort', () => reject(signal.reason), { once: true }),
  );
}

export function createOutbound(settings: Pick<Settings, 'outboundProxy'>): Outbound {
  let dispatcher: Promise<Dispatcher> | undefined;
  const prepare = (): Promise<Dispatcher> => (dispatcher ??= createDispatcher(settings));
  const send: Outbound['request'] = async (url, { method = 'GET', ...options }) => {
    const { origin, pathname, search } = new URL(url);
    const reply = await (await prepare()).request({ origin, path: pathname + search, method, ...options });
    return { status: reply.statusCode, headers: reply.headers, text: await reply.body.text() };
  };
  return {
    // undici heeds the signal only once it has a connection.
    request: (url, request) => Promise.race([send(url, request), rejectOnAbort(request.signal)]),
    fetchAsGiven: (url, options) => fetch(url, options),
    prepare,
    async close() {
      await (await dispatcher)?.destroy();
    },
  };
}
