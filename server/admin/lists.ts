import { z } from 'zod';
import { MAX_EMAIL_LENGTH } from '../config/addresses.ts';
import { queryParam } from '../http/input.ts';
import { invalidInput } from '../http/problem.ts';
import type { Context } from '../http/services.ts';
import type { Page } from '../identity/paging.ts';

export const searchField = z
  .string()
  .trim()
  .max(MAX_EMAIL_LENGTH, `It can have at most ${MAX_EMAIL_LENGTH} characters.`)
  .optional();

/** The query parameters that `schema` names, as they were typed. */
export function typedQuery(ctx: Context, schema: z.ZodObject): Record<string, string> {
  const given = Object.keys(schema.shape).map((name) => [name, queryParam(ctx, name)]);
  return Object.fromEntries(given.filter(([, value]) => value !== undefined));
}

/** The query, checked. Anything else is a 400 that names the parameter. */
export function queryInput<Schema extends z.ZodObject>(ctx: Context, schema: Schema): z.output<Schema> {
  const parsed = schema.safeParse(typedQuery(ctx, schema));
  if (parsed.success) return parsed.data;
  throw invalidInput(parsed.error.issues.map(({ path, message }) => `${path.join('.')}: ${message}`).join(' '));
}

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
