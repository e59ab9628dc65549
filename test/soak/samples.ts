/** Kept for `audit_retention_days`, so it grows by design. */
const KEPT = ['audit'];
/** The sweeper leaves an expired row for ten minutes, and runs once in a minute. */
const SWEPT_WITHIN_MS = 12 * 60_000;
const MIB = 1 << 20;

/** One reading of each replica and each table, by name. Expired rows are counted apart from live ones. */
export async function sample(cluster) {
  const values = {};
  for (const replica of cluster.live()) {
    const { rss, heap, handles } = await cluster.probe(replica);
    const { name } = replica;
    Object.assign(values, {
      [`${name}: resident MiB`]: rss / MIB,
      [`${name}: heap MiB`]: heap / MIB,
      [`${name}: handles`]: handles,
    });
  }
  const { rows: tables } = await cluster.db.query(`
    select table_name as name, bool_or(column_name = 'expires_at') as expires from information_schema.columns
    where table_schema = 'public' group by table_name order by table_name`);
  const now = Date.now();
  let overdue = 0;
  for (const { name, expires } of tables) {
    const before = (time) => (expires ? `count(*) filter (where expires_at < ${time})` : '0');
    const [counts] = (
      await cluster.db.query(
        `select count(*) as rows, ${before(now)} as expired, ${before(now - SWEPT_WITHIN_MS)} as overdue from "${name}"`,
      )
    ).rows;
    values[`${name}: live rows`] = counts.rows - counts.expired;
    values[`${name}: expired rows`] = Number(counts.expired);
    overdue += Number(counts.overdue);
  }
  return { values, overdue };
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

/** The median of each fifth of the run, for everything that was ever above zero. */
export function trends(samples) {
  const fifth = (index) =>
    samples.slice(Math.floor((index * samples.length) / 5), Math.floor(((index + 1) * samples.length) / 5));
  const names = new Set(samples.flatMap(({ values }) => Object.keys(values).filter((name) => values[name] > 0)));
  const medianOf = (part, name) => median(part.flatMap(({ values }) => values[name] ?? []));
  return Object.fromEntries(
    [...names].map((name) => [name, [0, 1, 2, 3, 4].map((index) => medianOf(fifth(index), name))]),
  );
}

/** What did not level off: its last fifth is well above its middle one. Expired rows are held to their deadline instead. */
export function stillGrowing(samples) {
  const noise = (name) => (name.endsWith('heap MiB') ? 2 : name.endsWith('rows') ? 25 : 10);
  const growing = Object.entries(trends(samples))
    .filter(([name]) => !name.endsWith('expired rows') && !KEPT.includes(name.split(':')[0]))
    .filter(([name, [, , middle, , last]]) => last > middle * 1.1 + noise(name))
    .map(([name]) => `${name} is still growing`);
  return samples.some(({ overdue }) => overdue > 0) ? [...growing, 'expired rows were not swept'] : growing;
}
