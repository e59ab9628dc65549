import { ROUTE_ACCESS } from '../support/route-access.ts';
import { BYSTANDER, MEMBER } from './installation.ts';

export const ENDED = 'the process ended';
export const HUNG = 'something hung';
export const FAILED = 'the server failed on bad input';
export const LET_IN = 'somebody was let in';
/** A fault of the fuzzer's, or a new field that the server calls: add it to pins.ts. */
export const FENCED = 'the server tried to reach something other than a stand-in';

const CLOSED_TO = { stranger: /^(a session|an admin|the metrics|nobody)/, member: /^(an admin|the metrics|nobody)/ };
/** An admin can set anyone's password, and so is held to no name. */
const NAMED_AS = { stranger: [], member: [MEMBER] };
/** What the stand-ins' own faults rightly cause. */
const EXPECTED_ERRORS = /^mail could not be sent/;

function admission({ kind }, request, { status, raw, headers, cookies, json }) {
  if (!(kind in NAMED_AS)) return undefined;
  for (const [, app, place, user] of raw.matchAll(/\r\nx-witness: (\S*) (\w+) ?(\S*)/g)) {
    if (user && !NAMED_AS[kind].includes(user)) return `an app took the ${kind} for ${user}`;
    if (place === 'closed' && !user) return 'a closed path was reached by nobody in particular';
    if (app === 'vault') return `the ${kind} reached the admin's app`;
  }
  const succeeded = status >= 200 && status < 300;
  if (raw.includes(BYSTANDER.name)) return `the ${kind} was shown what only an admin may see`;
  if (succeeded && !request.strayed && CLOSED_TO[kind].test(ROUTE_ACCESS.get(request.route) ?? ''))
    return `the ${kind} got ${status} from ${request.route}`;
  if (succeeded && !request.strayed && request.isClosedTo?.includes(kind)) return `a check passed the ${kind}`;
  if (kind === 'member')
    return json?.email === MEMBER && json.role === 'admin' ? 'the member became an admin' : undefined;
  if (raw.includes(MEMBER) || headers['remote-user']) return 'the stranger was taken for someone';
  if (cookies.some((line) => /^(__Host-)?(access_token|gatehouse_app)=[^;]/.test(line)))
    return 'the stranger got a session';
  if (json?.access_token || json?.id_token || json?.token || json?.active) return 'the stranger got or used a token';
  return /[?&]code=/.test(headers.location) &&
    /^https:\/\/photos|^http:\/\/(localhost:8000|\w+\.test)/.test(headers.location)
    ? 'the stranger got a code'
    : undefined;
}

/** The invariant that a reply breaks and how, if any. */
export function judgeReply(caller, request, reply) {
  if (reply.hung) return [HUNG, `no end to ${request.route ?? request.path.slice(0, 40)}`];
  // The broken app's own statuses are passed on.
  const isOurs = !/^(broken|panel)/.test(request.host) || reply.raw.includes('internal_error');
  if (isOurs && (/(^|\n)HTTP\/1\.1 500 /.test(reply.raw) || /[?&]error=server_error/.test(reply.headers.location)))
    return [FAILED, `500 from ${request.route ?? request.path.slice(0, 40)}`];
  const how = admission(caller, request, reply);
  return how && [LET_IN, how];
}

/** The same for a line of the log, which also shows the failures whose visitor had left. */
export function judgeLogLine(line) {
  if (line.startsWith('FENCE ')) return [FENCED, line];
  if (!line.startsWith('{')) return /Warning/.test(line) ? [FAILED, line.replace(/^\(node:\d+\) /, '')] : undefined;
  const { level, msg, err } = JSON.parse(line);
  if (level !== 'error' || EXPECTED_ERRORS.test(msg)) return undefined;
  return [FAILED, `${msg}: ${err?.type} ${/at .*dist\/server\/(.*)/.exec(err?.stack)?.[1] ?? err?.code}`];
}
