import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const require = createRequire(import.meta.url);
// By the package's own name, since the source and the build lie at different depths.
const MANIFEST = require.resolve('gatehouse-auth/package.json');

export const VERSION: string = require(MANIFEST).version;
export const VIEWS_DIR = join(dirname(MANIFEST), 'views');
