import { z } from 'zod';
import { DAY, isoTime } from '../../core/time.ts';
import type { ChangeRefusal } from '../../identity/users/changes.ts';

// The fields that the invitation and a person's page share: what someone is, and until when.

/** An account lasts through its last day, in UTC. */
export function lastDayOf(end: number | null): string {
  return end === null ? '' : isoTime(end - 1).slice(0, 10);
}

/** `current` is kept while its day is, since the API may have set a time of day. */
export function lastDayField(now: number, current: number | null = null) {
  return z
    .union([z.literal(''), z.iso.date()], 'Enter a date such as 2030-01-31, or nothing for no end.')
    .transform((day) => (day === lastDayOf(current) ? current : day === '' ? null : Date.parse(day) + DAY))
    .refine(
      (end) => end === null || end === current || end > now,
      'That day has passed. To shut someone out now, deactivate them.',
    );
}

export const FIELD_OF_REFUSAL: Partial<Record<ChangeRefusal, string>> = {
  email_taken: 'email',
  username_taken: 'username',
  own_account: 'last_day',
};
