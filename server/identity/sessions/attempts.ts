import type { Core } from '../../core/core.ts';
import { randomSecret, sameSecret, sha256 } from '../../core/secrets.ts';
import { CLOCK_ERROR } from '../../core/time.ts';
import type { Query } from '../../db/query.ts';
import type { AttemptRow } from '../../db/tables.ts';
import { networkOf } from '../limits/counters.ts';

const MAX_PER_NETWORK = 100;
const MAX_OF_A_KIND = 5000;

/** One kind of sign-in in progress. `Data` is what it must remember until the browser is back. */
export interface AttemptKind<Data> {
  purpose: string;
  lifetime: number;
  /** Never set: it only carries the type. */
  data?: Data;
}

async function keepNewest(attempts: () => Query<AttemptRow>, count: number): Promise<void> {
  const excess = await attempts().orderBy('created_at', 'desc').offset(count).limit(100).pluck('id');
  if (excess.length > 0) await attempts().whereIn('id', excess).delete();
}

/** Returns the attempt's secret name. `binding` is a secret that only the browser which began it holds. */
export async function beginAttempt<Data>(
  core: Core,
  kind: AttemptKind<Data>,
  { binding, ip, data }: { binding: string; ip: string; data: Data },
): Promise<string> {
  const { purpose } = kind;
  const token = randomSecret();
  const network = networkOf(ip);
  const encrypted = await core.secrets.encrypt(JSON.stringify(data));
  await core.db.write(async (tx) => {
    const now = core.clock();
    // Anyone can begin some kinds, so a flood pushes out only its own kind, and its own network's first.
    await keepNewest(() => tx('attempts').where({ purpose, network }), MAX_PER_NETWORK - 1);
    await keepNewest(() => tx('attempts').where({ purpose }), MAX_OF_A_KIND - 1);
    await tx('attempts').insert({
      id: sha256(token),
      purpose,
      binding_hash: sha256(binding),
      network,
      sealed_data: encrypted,
      created_at: now,
      expires_at: now + kind.lifetime,
    });
  });
  return token;
}

function findAttempt(core: Core, purpose: string, token: string): Promise<AttemptRow | undefined> {
  return core.db
    .read('attempts')
    .where({ id: sha256(token), purpose })
    .where('expires_at', '>', core.clock())
    .where('created_at', '<', core.clock() + CLOCK_ERROR)
    .first();
}

async function open<Data>(core: Core, row: AttemptRow | undefined, binding: string): Promise<Data | undefined> {
  if (!row || !sameSecret(sha256(binding), row.binding_hash)) return undefined;
  const text = await core.secrets.decrypt(row.sealed_data);
  return text === undefined ? undefined : JSON.parse(text);
}

/** Undefined for an attempt that is unknown, expired, spent or another browser's. */
export async function readAttempt<Data>(
  core: Core,
  kind: AttemptKind<Data>,
  token: string,
  binding: string,
): Promise<Data | undefined> {
  return open(core, await findAttempt(core, kind.purpose, token), binding);
}

/** Reads an attempt once. Shown by the wrong browser it is spent all the same, since it has leaked. */
export async function spendAttempt<Data>(
  core: Core,
  kind: AttemptKind<Data>,
  token: string,
  binding: string,
): Promise<Data | undefined> {
  const row = await findAttempt(core, kind.purpose, token);
  const spent =
    row &&
    (await core.db.write(async (tx) =>
      tx('attempts')
        .where({ id: sha256(token) })
        .delete(),
    ));
  return spent ? open(core, row, binding) : undefined;
}
