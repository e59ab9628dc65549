import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { ROOT } from './process.ts';

const FOLDER = `${ROOT}build/keys`;
let handedOut = 0;

/** A key pair that this process has not had yet. Generating one is slow, so test files share them on disk. */
export function nextRsaKeys() {
  const path = `${FOLDER}/${handedOut++}.pem`;
  if (!existsSync(path)) {
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    mkdirSync(FOLDER, { recursive: true });
    writeFileSync(`${path}.${process.pid}`, privateKey.export({ type: 'pkcs8', format: 'pem' }));
    renameSync(`${path}.${process.pid}`, path);
  }
  const privateKey = createPrivateKey(readFileSync(path));
  return { privateKey, publicKey: createPublicKey(privateKey) };
}
