import { lowerAscii, splitList } from '../emails.ts';
import type { Settings } from '../settings.ts';
import { host, httpUrl, isIpRange, listOf, origin, parsed, quote, wholeNumber } from '../values.ts';
import type { Variables } from './variables.ts';

type Network = Pick<Settings, 'host' | 'port' | 'serverUrl' | 'trustedProxies' | 'maxConnections' | 'outboundProxy'>;

const NAMED_RANGES = ['loopback', 'linklocal', 'uniquelocal'];

const ipRange = parsed(
  (value) => {
    const range = lowerAscii(value);
    return NAMED_RANGES.includes(range) || isIpRange(range) ? range : undefined;
  },
  (value) =>
    `cannot have ${quote(value)}. List IP addresses, ranges like 10.0.0.0/8 (not /0), or ${NAMED_RANGES.join(', ')}.`,
);

// curl and most other programs that share this variable take a bare host and port as http.
const proxyUrl = parsed((value) => {
  const url = value.includes('://') ? value : `http://${value}`;
  return httpUrl(url)?.pathname === '/' && !/[?#]/.test(url) ? url : undefined;
}, 'must be an http or https proxy, like http://proxy.example.com:3128. Percent-encode signs in its password.');

const defaultServerUrl = (port: number): string => new URL(`http://localhost:${port}`).origin;

/** The settings once it is known which port `PORT=0` means. */
export function withPort(settings: Settings, port: number): Settings {
  const followsPort = settings.serverUrl === defaultServerUrl(settings.port);
  return { ...settings, port, serverUrl: followsPort ? defaultServerUrl(port) : settings.serverUrl };
}

export function readNetwork(variables: Variables): Network {
  const port = variables.read('PORT', wholeNumber(0, 65535)) ?? 8000;
  const url = variables.read('HTTPS_PROXY', proxyUrl);
  const noProxy = splitList(variables.text('NO_PROXY') ?? '').join(',');
  return {
    host: variables.read('HOST', host) ?? '127.0.0.1',
    port,
    serverUrl: variables.read('SERVER_URL', origin) ?? defaultServerUrl(port),
    trustedProxies: variables.read('TRUSTED_PROXIES', listOf(ipRange)) ?? ['loopback'],
    maxConnections: variables.read('MAX_CONNECTIONS', wholeNumber(1, 1_000_000)) ?? 10_000,
    outboundProxy: url ? { url, ...(noProxy && { noProxy }) } : undefined,
  };
}
