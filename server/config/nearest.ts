import { closest, distance } from 'fastest-levenshtein';

const sorted = (text: string): string => [...text].sort().join('');

/** The known name that was most likely meant, if any is near: a slip of the fingers, or some whole words of it. */
export function nearest(typed: string, known: readonly string[]): string | undefined {
  const slips = Math.max(1, Math.min(3, Math.floor((typed.length + 1) / 4)));
  const near = known.filter((name) => {
    const edits = distance(typed, name);
    // Two swapped letters count as two edits.
    return edits <= slips || (edits === 2 && sorted(typed) === sorted(name)) || `_${name}_`.includes(`_${typed}_`);
  });
  return near.length > 0 ? closest(typed, near) : undefined;
}
