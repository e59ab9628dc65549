import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { keysAreFetched } from '../support/edge.ts';
import { createRandom } from '../support/random.ts';
import { withTeardown } from '../support/scope.ts';
import { createCaller } from './callers.ts';
import { ADMIN, install, MEMBER } from './installation.ts';
import { ENDED, HUNG, judgeLogLine } from './invariants.ts';
import { MOVES } from './moves.ts';

const LANES = 6;
const MAX_PATHS = 400;
/** Above the longest chain of the server's own deadlines: four calls of 5 seconds to a provider. */
const PATIENCE_MS = 25_000;

/** What rounds add up to. `findings` holds the first example of each kind. */
export function newTally() {
  return { requests: 0, moves: {}, statuses: {}, routes: new Set(), asked: new Set(), findings: new Map() };
}

function newRound(installation, tally, seed, patienceMs) {
  const recent = [];
  const round = {
    installation,
    patienceMs,
    recent,
    paths: [...installation.paths],
    remember: (sent) => recent.push(sent) > LANES * 2 && recent.shift(),
    learnPaths(links) {
      for (const [path] of links.map((link) => link.split(/[?#]/)))
        if (/^(\/[\w.-]+){2,}$/.test(path) && /\d/.test(path) && !round.paths.includes(path)) round.paths.push(path);
      round.paths.splice(installation.paths.length, round.paths.length - MAX_PATHS);
    },
    count({ route, host, method, path }, { status = 'none' }) {
      tally.requests++;
      const group = host.startsWith('broken') ? 'from the bad app' : status;
      tally.statuses[group] = (tally.statuses[group] ?? 0) + 1;
      if (process.env.FUZZ_TRACE)
        process.stdout.write(`T ${method} ${path.replace(/[\w-]*\d[\w-]*/g, 'N').slice(0, 60)} ${status}\n`);
      if (route) tally.asked.add(route);
    },
    report(invariant, what, evidence) {
      const key = `${invariant}: ${what}`;
      if (!tally.findings.has(key)) tally.findings.set(key, { invariant, what, seed, evidence });
    },
  };
  return round;
}

async function signInCallers(round, random) {
  const { edge, server, host } = round.installation;
  round.assertions = { admin: await edge.assertionFor(ADMIN), member: await edge.assertionFor(MEMBER) };
  await keysAreFetched(server.url, { 'cf-access-jwt-assertion': round.assertions.admin });
  const callers = { admin: createCaller(round, random, 'admin'), member: createCaller(round, random, 'member') };
  for (const caller of Object.values(callers))
    if (!(await caller.signIn())) throw new Error(`The ${caller.kind} cannot sign in. ${server.stderr}`);
  round.genuine = { assertion: round.assertions.admin, cookie: callers.admin.jarOf(host).get('access_token') };
  return callers;
}

/** One new installation, fuzzed for `seconds` or `until` a tally is reached, and then asked to stop. */
export function fuzzRound(tally, { seed, seconds, patienceMs = PATIENCE_MS, until = () => false, ...options }) {
  return withTeardown(async (t) => {
    const installation = await install(t, createRandom(`${seed} stand-ins`), options);
    const { server, routes } = installation;
    for (const { name } of routes) tally.routes.add(name);
    const round = newRound(installation, tally, seed, PATIENCE_MS);
    createInterface(server.child.stderr).on('line', (line) => {
      const broken = judgeLogLine(line);
      if (broken) round.report(...broken, line.slice(0, 2000));
    });
    const callers = await signInCallers(round, createRandom(`${seed} callers`));
    round.patienceMs = patienceMs;
    installation.isUnderWay = true;

    const isRunning = () => server.child.exitCode === null && server.child.signalCode === null;
    const deadline = Date.now() + seconds * 1000;
    let turn = 0;
    async function lane() {
      while (Date.now() < deadline && isRunning() && !until(tally)) {
        // Each turn has choices of its own, so that a seed's turns do not depend on how the lanes interleave.
        const random = createRandom(`${seed} ${turn++}`);
        const [move, kind] = random.pick(MOVES);
        const newCaller = (newKind) => createCaller(round, random, newKind, callers[newKind]?.browser);
        const caller = newCaller(kind);
        if (caller.email && caller.browser.mayHaveLeft) await caller.signIn();
        if (kind === 'stranger' && random.chance(0.5)) await caller.send({ path: '/login/password' });
        tally.moves[move.name] = (tally.moves[move.name] ?? 0) + 1;
        await move({ round, installation, random, caller, newCaller });
      }
    }
    await Promise.all(Array.from({ length: LANES }, lane));

    const lastWords = () => `${server.stderr.slice(-1500)}\nThe last requests:\n${round.recent.join('\n')}`;
    if (!isRunning())
      return round.report(ENDED, `with ${(await server.exited) ?? server.child.signalCode}`, lastWords());
    server.child.kill('SIGTERM');
    const code = await Promise.race([server.exited, sleep(PATIENCE_MS, 'none', { ref: false })]);
    if (code !== 0) round.report(HUNG, `SIGTERM led to the exit code ${code}`, lastWords());
  });
}
