import { z } from 'zod';
import { MAX_EMAIL_LENGTH } from '../config/emails.ts';
import type { Page } from '../core/paging.ts';
import { typedQuery } from '../http/request/input.ts';
import type { Context } from '../http/services.ts';

export const searchField = z
  .string()
  .trim()
  .max(MAX_EMAIL_LENGTH, `It can have at most ${MAX_EMAIL_LENGTH} characters.`)
  .optional();

export function withQuery(path: string, query: Record<string, string>): string {
  const text = new URLSearchParams(query).toString();
  return text ? `${path}?${text}` : path;
}

/** What a list page shows around its rows: the filters as typed, and links to other pages that keep them. */
export function listLocals(ctx: Context, schema: z.ZodObject, { next_cursor }: Page<unknown>): object {
  const { cursor, ...kept } = typedQuery(ctx, schema);
  return {
    filters: kept,
    isFiltered: Object.keys(kept).some((name) => name !== 'limit'),
    firstPage: cursor && withQuery(ctx.path, kept),
    nextPage: next_cursor && withQuery(ctx.path, { ...kept, cursor: next_cursor }),
  };
}
