import { Router } from '@koa/router';

type Match = ReturnType<Router['match']>;

/**
 * The router tries every route's pattern for every request, twice. This one remembers the answer for the paths that
 * hold no parameter: they are few, and no visitor can add to them.
 */
export function rememberingRouter(): Router {
  // One spelling for each path, since the CSRF check and the error format go by it.
  const router = new Router({ sensitive: true, strict: true });
  const match = router.match.bind(router);
  const known = new Map<string, Map<string, Match>>();
  let routeCount = 0;
  router.match = (path, method) => {
    if (routeCount !== router.stack.length) {
      routeCount = router.stack.length;
      known.clear();
      for (const layer of router.stack) known.set(String(layer.path), new Map());
    }
    const byMethod = known.get(path);
    const found = byMethod?.get(method) ?? match(path, method);
    byMethod?.set(method, found);
    // The router hands `path` on to the context, where it may be added to.
    return { ...found, path: [...found.path] };
  };
  return router;
}
