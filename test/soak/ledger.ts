/** What docs/scaling.md allows the replica that did not make a change. */
export const LAG_MS = 1000;

/**
 * Something that is true or false over time, such as "Kim is active". While a change is under way, and for LAG_MS after its
 * reply, either may be seen.
 */
export function createFact(initial, now = () => performance.now()) {
  const changes = [{ value: initial, from: -Infinity, settled: -Infinity }];
  return {
    get value() {
      return changes.at(-1).value;
    },
    /** `apply` makes it so on the server. */
    async change(value, apply) {
      const change = { value, from: now(), settled: Infinity };
      changes.push(change);
      await apply();
      change.settled = now() + LAG_MS;
    },
    /** Its value throughout a span, or undefined if it may have had both. */
    during(start, end) {
      const known = changes.findLastIndex(({ settled }) => settled <= start);
      const possible = changes.slice(known).filter(({ from }) => from <= end);
      return possible.every(({ value }) => value === possible[0].value) ? possible[0].value : undefined;
    },
  };
}

/** Whether a request that needs all of `facts` must be admitted, must be refused, or may be either. */
export function expectation(facts, start, end) {
  const values = facts.map((fact) => fact.during(start, end));
  if (values.includes(false)) return 'refused';
  return values.includes(undefined) ? 'either' : 'admitted';
}
