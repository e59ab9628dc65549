import type { Services } from '../../http/services.ts';
import { appForResource, resourceOf } from '../../identity/mcp/resources.ts';

/** Writes `resource` as the metadata does, which is how tokens hold it. The library refuses one that names no app. */
export function tidyResource({ apps }: Services, params: URLSearchParams): void {
  const named = params.getAll('resource').filter(Boolean);
  params.delete('resource');
  for (const resource of new Set(named.map((each) => resourceOf(appForResource(apps.current, each)) ?? each)))
    params.append('resource', resource);
}

/** Some apps send a `resource` that was meant for another provider. Only one that asks for an MCP token is refused. */
export function dropForeignResource({ apps }: Services, params: URLSearchParams): void {
  if (!params.getAll('resource').some((each) => appForResource(apps.current, each))) params.delete('resource');
}
