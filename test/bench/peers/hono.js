import { cloudflareAccess } from '@hono/cloudflare-access';
import { serve } from '@hono/node-server';
import { Hono } from 'hono';

const { PORT, CF_ACCESS_TEAM, CF_ACCESS_AUD, CF_ACCESS_CERTS_URL } = process.env;

// The middleware has no setting for where the keys are, and must get the stand-in's.
const { fetch } = globalThis;
globalThis.fetch = () => fetch(CF_ACCESS_CERTS_URL);

const app = new Hono()
  .use(cloudflareAccess(CF_ACCESS_TEAM, CF_ACCESS_AUD))
  .get('*', (c) => c.body(null, 200, { 'Remote-User': c.get('accessPayload').email }));
serve({ fetch: app.fetch, port: Number(PORT), hostname: '127.0.0.1' });
