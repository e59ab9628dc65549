export const MAX_EMAIL_LENGTH = 254;

// Nothing that a mail header, a list or a log line would read as structure, and nothing invisible.
const LOCAL_PART = /^[^\s\p{C}@<>()[\],;:"\\]+$/u;
const DOMAIN_LABEL = /^[\p{L}\p{N}\p{M}_-]+$/u;

/** Unicode case folding would merge different people's addresses, so only A–Z is lowered. */
export function lowerAscii(text: string): string {
  return text.replace(/[A-Z]+/g, (capitals) => capitals.toLowerCase());
}

export function isDomain(text: string): boolean {
  return text.split('.').every((label) => DOMAIN_LABEL.test(label));
}

/** The one spelling under which an address is stored and compared, or undefined if the text is no address. */
export function normalizeEmail(text: string): string | undefined {
  const email = lowerAscii(text.trim());
  const at = email.indexOf('@');
  const valid =
    email.length <= MAX_EMAIL_LENGTH && at > 0 && LOCAL_PART.test(email.slice(0, at)) && isDomain(domainOf(email));
  return valid ? email : undefined;
}

export function domainOf(email: string): string {
  return email.slice(email.indexOf('@') + 1);
}

export const GROUP_NAME = /^[A-Za-z0-9._-]{1,32}$/;

/** Splits a list as people type it: on commas, semicolons and white space. */
export function splitList(text: string): string[] {
  return text.split(/[\s,;]+/).filter(Boolean);
}
