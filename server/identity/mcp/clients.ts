import type { Change } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import { randomId, sameSecret, sha256 } from '../../core/secrets.ts';
import { cleanName } from '../../core/text.ts';
import { DAY, HOUR } from '../../core/time.ts';
import type { Db } from '../../db/query.ts';
import type { McpClientRow } from '../../db/tables.ts';
import { addToCounter, type Counter, networkOf, readCounter } from '../limits/counters.ts';

// The programs that may ask a person for an MCP token. Nobody vouches for them, and any stranger can register one.

const MAX_UNUSED_CLIENTS = 1000;
const REGISTRATIONS_PER_HOUR = 20;
const UNUSED_MS = DAY;
/** Longer than its tokens last: a client keeps its ID, and comes back with it to be approved again. */
const USED_MS = 365 * DAY;
const MAX_NAME_LENGTH = 60;
/** No app's name starts like this, so no app can be taken for a client or a client for an app. */
const REGISTERED = '_mcp_';

export interface McpClient {
  id: string;
  name: string | undefined;
  redirectUris: readonly string[];
}

export function newClientId(): string {
  return REGISTERED + randomId();
}

/** Its ID is the address of its metadata document. */
export function isDocumentId(id: string): boolean {
  return /^https?:/i.test(id);
}

export function isMcpClientId(id: unknown): id is string {
  return typeof id === 'string' && (id.startsWith(REGISTERED) || isDocumentId(id));
}

/** One short line, with nothing that would reorder the words around it. */
export function clientName(given: string | undefined): string {
  const plain = cleanName((given ?? '').toWellFormed().replace(/\p{Cf}/gu, ''));
  return [...plain].slice(0, MAX_NAME_LENGTH).join('') || 'Unnamed client';
}

function columnsOf({ id, name, redirectUris }: McpClient) {
  return { id, name: clientName(name), redirect_uris: JSON.stringify(redirectUris) };
}

export async function findMcpClient({ db, clock }: Core, id: string): Promise<McpClientRow | undefined> {
  // PostgreSQL takes no NUL, and no ID has one.
  if (id.includes('\0')) return undefined;
  return db.read('mcp_clients').where({ id }).where('expires_at', '>', clock()).first();
}

export async function isSecretOfClient(core: Core, id: string, given: string): Promise<boolean> {
  const hash = (await findMcpClient(core, id))?.secret_hash;
  return typeof hash === 'string' && sameSecret(sha256(given), hash);
}

/**
 * Refusing when full would let strangers keep everyone out. So one goes: from whichever network has registered most,
 * and one that a person is deciding on only when there is no other.
 */
async function makeRoom(tx: Db): Promise<void> {
  const unused = () => tx('mcp_clients').whereNull('approved_at').orderBy('created_at');
  if (
    !(await unused()
      .offset(MAX_UNUSED_CLIENTS - 1)
      .first('id'))
  )
    return;
  const counts = new Map<string | null, number>();
  for (const network of await unused().whereNull('shown_at').pluck('network'))
    counts.set(network, (counts.get(network) ?? 0) + 1);
  const [busiest] = [...counts].sort(([, one], [, other]) => other - one);
  const oldest = await (busiest ? unused().where({ network: busiest[0], shown_at: null }) : unused()).first('id');
  await tx('mcp_clients').where({ id: oldest?.id }).delete();
}

const counterOf = (ip: string): Counter => ({ name: 'mcp-registrations', window: HOUR, key: networkOf(ip) });

/** Undefined while this address may register another. */
export async function registrationLimit(db: Db, now: number, ip: string): Promise<{ retryAfter: number } | undefined> {
  const { count, retryAfter } = await readCounter(db, now, counterOf(ip));
  return count >= REGISTRATIONS_PER_HOUR ? { retryAfter } : undefined;
}

export async function registerClient(
  { tx, now }: Change,
  client: McpClient & { secret: string | undefined },
  ip: string,
): Promise<{ ok: true } | { ok: false; retryAfter: number }> {
  const limited = await registrationLimit(tx, now, ip);
  if (limited) return { ok: false, ...limited };
  const counter = counterOf(ip);
  await addToCounter(tx, now, counter);
  await makeRoom(tx);
  await tx('mcp_clients').insert({
    ...columnsOf(client),
    secret_hash: client.secret === undefined ? null : sha256(client.secret),
    network: counter.key,
    created_at: now,
    expires_at: now + UNUSED_MS,
  });
  return { ok: true };
}

/** A person who may open the app is being asked about it. */
export async function markShown({ db, clock }: Core, id: string): Promise<void> {
  await db.write(async (tx) => tx('mcp_clients').where({ id, shown_at: null }).update({ shown_at: clock() }));
}

/** A document is kept as it was approved, so that its client's tokens do not depend on its being reachable. */
export async function markApproved({ tx, now }: Change, client: McpClient): Promise<boolean> {
  const approval = { approved_at: now, network: null, expires_at: now + USED_MS };
  if (!isDocumentId(client.id)) return (await tx('mcp_clients').where({ id: client.id }).update(approval)) > 0;
  await tx('mcp_clients')
    .insert({ ...columnsOf(client), ...approval, created_at: now })
    .onConflict('id')
    .merge();
  return true;
}

export async function keepClient({ tx, now }: Change, id: string): Promise<void> {
  await tx('mcp_clients')
    .where({ id })
    .update({ expires_at: now + USED_MS });
}
