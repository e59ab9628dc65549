// Loaded into the fuzzed server before its own code. The generator keeps made-up text out of the fields that name a host.
// Should it ever miss one, this refuses the call before it leaves the process, and says so.
import dns from 'node:dns';
import { syncBuiltinESMExports } from 'node:module';
import { Socket } from 'node:net';

// A process that the server starts has no environment, and may call nobody.
const standIns = (process.env.FUZZ_PORTS?.split(',') ?? []).map((port) => `127.0.0.1:${port}`);

function refusal(target) {
  process.stderr.write(`FENCE ${JSON.stringify(target)}\n`);
  return Object.assign(new Error('Not one of the stand-ins.'), { code: 'ECONNREFUSED' });
}

const { connect } = Socket.prototype;
Socket.prototype.connect = function (...args) {
  const [first, second] = args.flat();
  const options = typeof first === 'object' ? first : { port: first, host: second };
  const target = options?.path ?? `${options?.host}:${options?.port}`;
  if (standIns.includes(target)) return connect.apply(this, args);
  const error = refusal(target);
  this.connecting = true;
  setImmediate(() => this.destroy(error));
  return this;
};

const { lookup } = dns;
dns.lookup = (host, ...rest) =>
  host === '127.0.0.1' ? lookup(host, ...rest) : setImmediate(rest.at(-1), refusal(host));
dns.promises.lookup = (host) => Promise.reject(refusal(host));
const resolvers = (owner) => Object.getOwnPropertyNames(owner).filter((name) => /^(resolve|reverse)/.test(name));
for (const owner of [dns, dns.Resolver.prototype])
  for (const name of resolvers(owner)) owner[name] = (host, ...rest) => setImmediate(rest.at(-1), refusal(host));
for (const owner of [dns.promises, dns.promises.Resolver.prototype])
  for (const name of resolvers(owner)) owner[name] = (host) => Promise.reject(refusal(host));
syncBuiltinESMExports();
