/** Why mail failed, without the server's own words, which may quote the message, link and all. */
export interface MailFailure {
  code?: string;
  /** The SMTP reply code, or 0 if there was none. */
  responseCode: number;
  /** Both are set for a fault in TLS. */
  cause?: string;
  fix?: string;
}

/** By Node's error code. The first match counts. */
const TLS_FAULTS: [code: RegExp, cause: string, fix: string][] = [
  [
    /^(DEPTH_ZERO_SELF_SIGNED_CERT|SELF_SIGNED_CERT_IN_CHAIN|UNABLE_TO_GET_ISSUER_CERT(_LOCALLY)?|UNABLE_TO_VERIFY_LEAF_SIGNATURE|CERT_UNTRUSTED)$/,
    "The mail server's certificate is not signed by a trusted authority.",
    "For a private authority, name its PEM file in NODE_EXTRA_CA_CERTS, in the process's environment and not in .env. Otherwise have the server send its whole chain.",
  ],
  [
    /^ERR_TLS_CERT_ALTNAME_INVALID$/,
    "The mail server's certificate is for another host name.",
    'Set SMTP_HOST to a name that the certificate lists.',
  ],
  [
    /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/,
    "The mail server's certificate has expired or is not valid yet.",
    "Renew it, or correct this machine's clock.",
  ],
  [
    /^(?!ERR_SSL_).*(CERT|CRL)|^(INVALID_CA|INVALID_PURPOSE|PATH_LENGTH_EXCEEDED|UNABLE_TO_DECODE_ISSUER_PUBLIC_KEY|UNSPECIFIED)$/,
    "The mail server's certificate is not valid.",
    'Have it issued again, for a TLS server.',
  ],
  [
    /^ERR_SSL_/,
    'No TLS connection could be agreed with the mail server.',
    'Check that SMTP_TLS suits SMTP_PORT (usually implicit for 465 and starttls for 587), and that the server has TLS 1.2 or later and wants no client certificate.',
  ],
];

export function failureOf(error: unknown): MailFailure {
  // Nodemailer calls every fault of the connection ESOCKET, and keeps Node's code beside that.
  const { originalCode, code: ownCode, responseCode = 0 } = error as Partial<MailFailure> & { originalCode?: string };
  const code = originalCode ?? ownCode;
  const [, cause, fix] = TLS_FAULTS.find(([codes]) => codes.test(code ?? '')) ?? [];
  return { code, responseCode, cause, fix };
}
