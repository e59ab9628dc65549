import { connectionsOf, disconnect } from '../../identity/mcp/connections.ts';
import { redirectWithFlash } from '../browser/state.ts';
import { notFound } from '../errors/problem.ts';
import type { Context, Services } from '../services.ts';
import type { Question } from './confirm.ts';

const GONE = 'That client is no longer connected.';

/** Asked of a person about their own MCP client, and of an admin about anyone's. */
export async function disconnection(
  services: Services,
  ctx: Context,
  user: { id: string; email: string },
  id: string | undefined,
  back: string,
): Promise<Question> {
  const client = (await connectionsOf(services, user.id)).find((each) => each.id === id);
  if (!client) throw notFound(GONE);
  return {
    heading: 'Disconnect this client?',
    paragraphs: [
      `“${client.name}” can no longer use ${client.app} as ${user.email}, from its next call. It can ask to be approved again.`,
    ],
    button: 'Disconnect',
    back,
    async proceed(actor) {
      if (!(await disconnect(services, actor, user, client.id)).ok) throw notFound(GONE);
      redirectWithFlash(ctx, back, 'That client is disconnected.');
    },
  };
}
