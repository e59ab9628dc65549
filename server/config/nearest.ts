import { closest } from 'fastest-levenshtein';

/** The known name that was most likely meant. One that holds the typed text, or is held by it, goes first. */
export function nearest(typed: string, known: readonly string[]): string {
  const related = known.filter((name) => name.includes(typed) || typed.includes(name));
  return closest(typed, related.length > 0 ? related : known);
}
