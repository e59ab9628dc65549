import type { AppSettings } from '../settings.ts';
import { quote } from '../values.ts';

/** Why this app cannot have its `mcp` path. */
export function mcpProblem(app: {
  mcp?: string;
  public?: AppSettings['public'] | null;
}): { path: string[]; message: string } | undefined {
  const { mcp } = app;
  if (mcp === undefined) return undefined;
  const problem = (message: string) => ({ path: ['mcp'], message });
  // Then it is written the same in a URL, in a header and in a token's audience.
  if (!/^[\w/.~-]{1,200}$/.test(mcp))
    return problem(`cannot be ${quote(mcp)}. Use up to 200 letters, digits, /, -, _, . or ~, as in /mcp.`);
  if (/^\/(_gatehouse|\.well-known)(\/|$)/.test(mcp))
    return problem(`cannot be ${quote(mcp)}, where Gatehouse itself answers.`);
  const open = app.public?.find((path) => path === '/' || `${mcp}/`.startsWith(`${path}/`));
  return open === undefined
    ? undefined
    : problem(`lies within the public path ${open}, so no client would be asked to sign in. Change one of them.`);
}
