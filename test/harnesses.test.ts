import test from 'ava';
import { encode, spoil } from './fuzz/requests.ts';
import { createFact, expectation, LAG_MS } from './soak/ledger.ts';
import { stillGrowing } from './soak/samples.ts';
import { createRandom } from './support/random.ts';

const STAND_IN = 'http://127.0.0.1:12345';

test('however the fuzzer spoils a request, a field that the server would call names a stand-in or nothing', (t) => {
  const random = createRandom(1);
  const fields = { name: 'a', upstream: STAND_IN, client_id: 'a', oidc: { backchannel_logout_uri: STAND_IN } };
  const named = new Set();
  for (let turn = 0; turn < 3000; turn++) {
    const { oidc, ...flat } = fields;
    const body = turn % 2 ? { json: fields } : { form: { ...flat, ...oidc } };
    const request = spoil(random, { method: 'POST', host: 'a', path: '/a', query: {}, headers: [], ...body }, [
      'upstream',
    ]);
    const { bytes, isWhole } = encode(random, request, [STAND_IN], turn % 3 === 0);
    const text = bytes.toString('latin1');
    if (!isWhole || /content-encoding|chunked/.test(text)) continue;
    for (const [, json, form] of text.matchAll(/(?:upstream|logout_uri)(?:":"([^"]*)|=([^& ]*))/g))
      named.add(json ?? decodeURIComponent(form));
    for (const [, id] of text.matchAll(/client_id(?:":"|=)([^"& ]*)/g)) if (!/^[\w.~-]*$/.test(id)) named.add(id);
  }
  t.deepEqual(named, new Set([STAND_IN, '']));
});

test("the soak's ledger allows either answer during a change and for a second after, and one answer otherwise", async (t) => {
  let now = 5000;
  const fact = createFact(true, () => now);
  await fact.change(false, () => {
    now = 5100;
  });
  t.is(expectation([fact], 4000, 4999), 'admitted');
  t.is(expectation([fact], 4000, 5001), 'either');
  t.is(expectation([fact], 5099 + LAG_MS, 9000), 'either');
  t.is(expectation([fact], 5100 + LAG_MS, 9000), 'refused');
  t.is(expectation([fact, createFact(false)], 4000, 5001), 'refused');
});

test('the soak tells a leak from a cache that fills, and notices rows that are never swept', (t) => {
  const samples = Array.from({ length: 60 }, (_none, turn) => ({
    values: { 'one: heap MiB': 40 + turn / 2, 'two: heap MiB': 40 + Math.min(turn, 20), 'audit: live rows': turn * 99 },
    overdue: 0,
  }));
  t.deepEqual(stillGrowing(samples), ['one: heap MiB is still growing']);
  t.deepEqual(stillGrowing([{ values: {}, overdue: 1 }]), ['expired rows were not swept']);
});
