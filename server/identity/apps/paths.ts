/** Raw characters and escapes on which servers disagree about where a segment or the path ends. */
const UNCLEAR_RAW = /[^!-~]|[\\;#]|%2f|\/\//i;
/** After decoding: the same again, control characters, a second layer of escapes, and dot segments however padded. */
const UNCLEAR_DECODED = /[\\;\p{Cc}]|%[0-9a-fu]|\/\/|\/[.\s]+([/?#]|$)/iu;
/** Most paths: segments that no server decodes, trims or folds other than by letter case. */
const PLAIN = /^(?:\/[\w~-]+(?:\.[\w~-]+)*)*\/?(?=\?|$)/;

/** The decoded path, or undefined if two servers might read it as different paths. */
function clearPath(uri: string): string | undefined {
  const query = uri.indexOf('?');
  const raw = query === -1 ? uri : uri.slice(0, query);
  if (!raw.startsWith('/') || UNCLEAR_RAW.test(raw)) return undefined;
  try {
    const path = decodeURIComponent(raw);
    // Some servers fold look-alikes, such as a full-width dot, into the real thing.
    return UNCLEAR_DECODED.test(path) || UNCLEAR_DECODED.test(path.normalize('NFKC')) ? undefined : path;
  } catch {
    return undefined;
  }
}

/** True if the request's path is one of `publicPaths`, or lies below one by whole segments. */
export function isPublic(publicPaths: readonly string[], uri: string): boolean {
  const path = publicPaths.length > 0 ? clearPath(uri) : undefined;
  return path !== undefined && publicPaths.some((open) => open === '/' || path === open || path.startsWith(`${open}/`));
}

/** As the most forgiving server would read it: in any letter case, and without dots or spaces at a segment's end. */
export function foldPath(path: string): string {
  const cased = /^[!-~]*$/.test(path) ? path : path.normalize('NFKC').replaceAll('İ', 'i').toUpperCase();
  return `${cased
    .toLowerCase()
    .replace(/[.\s]+(?=\/|$)/g, '')
    .replace(/\/$/, '')}/`;
}

/** What rules are matched against, by its start. Undefined for a path that must be held against every rule. */
export function pathForRules(uri: string): string | undefined {
  const plain = PLAIN.exec(uri)?.[0].toLowerCase();
  if (plain) return plain.endsWith('/') ? plain : `${plain}/`;
  const path = clearPath(uri);
  // A server that decodes before it looks for the query would end the path at these.
  return path === undefined || /[?#]/.test(path.normalize('NFKC')) ? undefined : foldPath(path);
}
