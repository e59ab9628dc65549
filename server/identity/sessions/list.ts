import type { Core } from '../../core/core.ts';
import { type CreationPosition, newestFirst, type Page, type Paging } from '../../core/paging.ts';
import { HOUR, isoTime, MINUTE } from '../../core/time.ts';
import type { SessionMethod, SessionRow } from '../../db/tables.ts';

/** A live session as lists show it. */
export interface Session {
  id: string;
  method: SessionMethod;
  address: string | null;
  user_agent: string | null;
  created_at: string;
  last_seen_at: string;
  expires_at: string;
}

export function toSession(row: SessionRow): Session {
  return {
    id: row.id,
    method: row.method,
    address: row.address,
    user_agent: row.user_agent,
    created_at: isoTime(row.created_at),
    last_seen_at: isoTime(row.last_seen_at),
    expires_at: isoTime(row.expires_at),
  };
}

/** The live ones, newest first. */
export async function listSessions(
  { db, deferred, clock, settings }: Core,
  userId: string,
  paging: Paging<CreationPosition>,
): Promise<Page<Session>> {
  await deferred.flush();
  const live = db.read('sessions').where({ user_id: userId }).where('expires_at', '>', clock());
  live.where('created_at', '>', clock() - settings.sessionHours * HOUR);
  if (settings.idleMinutes) live.where('last_seen_at', '>', clock() - settings.idleMinutes * MINUTE);
  const page = await newestFirst<SessionRow>(live, paging);
  return { ...page, items: page.items.map(toSession) };
}
