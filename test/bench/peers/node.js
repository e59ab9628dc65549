import { createServer } from 'node:http';

// With HEADERS it sends those in place of a body, as a check does.
const headers = process.env.HEADERS && JSON.parse(process.env.HEADERS);
const answer = headers ? (_req, res) => res.writeHead(200, headers).end() : (_req, res) => res.end('OK');
createServer(answer).listen(process.env.PORT, '127.0.0.1');
