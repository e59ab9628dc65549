import type { IncomingMessage } from 'node:http';
import { isIP, isIPv4 } from 'node:net';
import proxyaddr from 'proxy-addr';
import type { Services } from '../services.ts';

export function createClientReader(trustedProxies: string[]): Pick<Services, 'isTrustedProxy' | 'clientOf'> {
  const inRanges = proxyaddr.compile(trustedProxies);
  // Nearly every request comes from the same proxy, and parsing its address would cost more than the rest of a check.
  let lastTrusted: string | undefined;
  const trust = (ip: string): boolean => {
    if (ip !== lastTrusted && inRanges(ip, 0)) lastTrusted = ip;
    return ip === lastTrusted;
  };
  return {
    isTrustedProxy: (ip) => ip !== undefined && trust(ip),
    clientOf(req: IncomingMessage) {
      const { remoteAddress = '' } = req.socket;
      if (req.headers['x-forwarded-for'] === undefined && isIPv4(remoteAddress))
        return { ip: remoteAddress, userAgent: req.headers['user-agent'] };
      // The chain runs from the socket outwards, and stops at the first hop that is no trusted proxy.
      const chain = remoteAddress ? proxyaddr.all(req, trust) : [];
      const hops = chain.map((hop) => hop.replace(/^\[(.+)\]:\d+$|^([\d.]+):\d+$/, '$1$2').replace(/%.*/, ''));
      const ip = hops.findLast((hop) => isIP(hop) !== 0) ?? 'unknown';
      return { ip: ip.replace(/^::ffff:(?=\d+\.)/i, ''), userAgent: req.headers['user-agent'] };
    },
  };
}
