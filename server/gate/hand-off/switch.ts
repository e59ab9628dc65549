import { isAppCookie } from '../check/app-cookies.ts';
import { heldMark, markLine, markOf, sweep } from '../check/person.ts';
import { gateUrl, redirect, returnPath, sendOnward } from '../replies.ts';
import { type Step, stop } from './trip.ts';

/**
 * Where a check sends a browser whose person has changed, since its own 200 can neither withhold nor expire a cookie.
 * Any page can link here, so the browser's own mark decides whether anything is removed.
 */
export const switchPerson: Step = async (parts, request, query, res) => {
  const { app } = request;
  const next = returnPath(query.get('next'));
  const visitor = await parts.visitors.identify(request);
  const mark = 'decision' in visitor || visitor.method === 'token' ? undefined : markOf(app, visitor.user.id);
  if (mark === undefined || mark !== query.get('to'))
    return stop(parts, request, res, `The person who is signed in to ${app.title} has just changed again.`, next);

  const held = heldMark(request, mark);
  const done = query.get('done');
  if (held === 'confirmed' || (held === 'unconfirmed' && done === 'other')) return redirect(res, app.url + next);
  if (done !== null || held === 'none')
    return stop(
      parts,
      request,
      res,
      `Your browser did not keep the cookie for ${app.hostname}. Allow cookies there.`,
      next,
    );

  const owner = held === 'other' ? 'other' : 'leftovers';
  const named = (query.get('cookies') ?? '').split(';').filter(isAppCookie);
  const cookies = [...sweep(request, owner, next, named), markLine(app, mark, { confirmed: owner === 'leftovers' })];
  const again = `${gateUrl(app, 'switch', next)}&to=${mark}&done=${owner}`;
  sendOnward(parts.services, res, request, again, { cookies, clearsStorage: owner === 'other' });
};
