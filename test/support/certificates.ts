import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { temporaryFolder } from './workspace.ts';

/** Self-signed without a `signer`. One without `names`, such as `IP:127.0.0.1`, is a CA's. */
export function makeCertificate(t, subject, { names = undefined, signer = undefined } = {}) {
  const folder = temporaryFolder(t);
  const [certFile, keyFile] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const args = [
    ...'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1'.split(' '),
    ...['-subj', `/CN=${subject}`, '-out', certFile, '-keyout', keyFile],
    ...(names ? ['-addext', `subjectAltName=${names}`, '-addext', 'basicConstraints=CA:FALSE'] : []),
    ...(signer ? ['-CA', signer.certFile, '-CAkey', signer.keyFile] : []),
  ];
  execFileSync('openssl', args, { stdio: 'pipe' });
  return { certFile, keyFile, cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') };
}

/** An app on https. Each request needs a new connection, so `present` shows at the next one. */
export async function startTlsUpstream(t, { cert, key }) {
  const seen = [];
  const server = createServer({ cert, key }, (req, res) => {
    seen.push({ headers: req.headers, servername: req.socket.servername });
    res.writeHead(200, { connection: 'close' }).end('secure');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  const { port } = server.address();
  return { port, url: `https://127.0.0.1:${port}`, seen, present: (other) => server.setSecureContext(other) };
}
