import { createServer } from 'node:http';

createServer((_req, res) => res.end('OK')).listen(process.env.PORT, '127.0.0.1');
