import { unescapeHtml } from './browser.ts';

/** The blocks that an app's page offers to copy for one proxy. */
export function pastesFor(page, proxy) {
  const [fold] = new RegExp(`<summary[^>]*>${proxy}</summary>.*?</details>`, 's').exec(page.text);
  return [...fold.matchAll(/<code data-copy>(.*?)<\/code>/gs)].map(([, text]) => unescapeHtml(text));
}
