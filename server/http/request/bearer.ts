import type { IncomingMessage } from 'node:http';

/** Undefined without a Bearer header. An empty one is still one, and is judged as such. */
export function bearerToken(req: IncomingMessage): string | undefined {
  const header = req.headers.authorization;
  return header !== undefined && /^bearer(\s|$)/i.test(header) ? header.slice('bearer'.length).trim() : undefined;
}
