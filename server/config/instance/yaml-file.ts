import { createRequire } from 'node:module';
import type { Document, YAMLError } from 'yaml';
import { SettingsError } from '../settings.ts';
import { errorAt, readTextFile } from '../text-file.ts';
import { quote } from '../values.ts';

type Yaml = typeof import('yaml');

export interface YamlFile {
  /** Mappings, lists, strings and null: never a number, which would garble an AUD tag such as 4714e1358065. */
  data: unknown;
  /** The line of the key or entry at this path, or of the nearest one above it that exists. */
  lineOf(path: readonly PropertyKey[]): number;
}

const TAG_PROBLEM = 'a value starts with !, which YAML reads as a tag. Remove it, or put the value in quotes.';
// These say what a node is anyway. Others, such as !!omap and !!set, make objects in which the schema sees no keys.
const PLAIN_TAGS = ['str', 'map', 'seq'].map((name) => `tag:yaml.org,2002:${name}`);

const PROBLEMS: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'the line is indented with a tab. Indent with spaces.',
  MULTIPLE_DOCS: 'a second document starts here. Remove the --- line.',
  BAD_SCALAR_START: 'a value starts with a sign, such as @, that YAML reserves. Put the value in quotes.',
  TAG_RESOLVE_FAILED: TAG_PROBLEM,
};

// The parser would misread these, or blame something else.
const PASTING_SLIPS: [RegExp, string][] = [
  [/^ *[^\S \t\n][^\S\n]*[^\s#]/m, 'the line is indented with a no-break or other special space. Use plain spaces.'],
  [/^ *(?:-|(?:- +)?\w+:)[^\S \t\n]/m, 'a no-break or other special space follows the key or dash. Use a plain one.'],
  [/^```/m, 'this is a Markdown code fence. Remove the lines that start with ```.'],
];

export function readYamlFile(path: string): YamlFile {
  return parseYaml(readTextFile(path), path);
}

/** `path` only names the text in errors. */
export function parseYaml(source: string, path: string): YamlFile {
  // Loaded on demand: an instance with no file does not pay for the parser.
  const yaml: Yaml = createRequire(import.meta.url)('yaml');
  const lineCounter = new yaml.LineCounter();
  const lineAt = (offset = 0) => lineCounter.linePos(offset).line;

  for (const [pattern, problem] of PASTING_SLIPS) {
    const offset = source.search(pattern);
    if (offset >= 0) throw errorAt(path, source.slice(0, offset).split('\n').length, problem);
  }
  const document = yaml.parseDocument(source, {
    schema: 'failsafe',
    customTags: ['null'],
    // So that the parser reports each such tag, at its own line.
    resolveKnownTags: false,
    merge: true,
    stringKeys: true,
    // The parser's own check takes quadratic time, and does not name the key.
    uniqueKeys: false,
    prettyErrors: false,
    lineCounter,
  });
  const [error] = [...document.errors, ...document.warnings];
  if (error) {
    const general = `this is not valid YAML (${error.message.slice(0, 200)}). Check the indentation, quotes and brackets.`;
    throw errorAt(path, lineAt(error.pos[0]), PROBLEMS[error.code] ?? general);
  }
  checkNodes(yaml, document, path, lineAt);
  try {
    return { data: document.toJS(), lineOf: (keys) => lineAt(offsetOf(yaml, document, keys)) };
  } catch (cause) {
    throw new SettingsError(
      `${path}: an alias cannot be expanded (${(cause as Error).message}). Write the values out.`,
    );
  }
}

function checkNodes(yaml: Yaml, document: Document, path: string, lineAt: (offset?: number) => number): void {
  const anchors = new Set<string>();
  yaml.visit(document, (_, node) => {
    if (yaml.isAlias(node) && !anchors.has(node.source)) {
      const problem = 'a value starts with *, but names no anchor. Wildcards are not supported: write the value out.';
      throw errorAt(path, lineAt(node.range?.[0]), problem);
    }
    if (yaml.isNode(node) && node.tag && !PLAIN_TAGS.includes(node.tag)) {
      throw errorAt(path, lineAt(node.range?.[0]), TAG_PROBLEM);
    }
    if (yaml.isNode(node) && node.anchor) anchors.add(node.anchor);
    if (!yaml.isMap(node)) return;
    const firstSeen = new Map<string, number>();
    for (const { key } of node.items) {
      if (!yaml.isScalar(key)) continue;
      const name = String(key.source);
      const line = lineAt(key.range?.[0]);
      if (firstSeen.has(name)) {
        throw errorAt(path, line, `the key ${quote(name)} is repeated from line ${firstSeen.get(name)}. Keep one.`);
      }
      firstSeen.set(name, line);
    }
  });
}

function offsetOf(yaml: Yaml, document: Document, keys: readonly PropertyKey[]): number | undefined {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0];
  for (const step of keys) {
    const pair = yaml.isMap(node) ? node.items.find(({ key }) => yaml.isScalar(key) && key.value === step) : undefined;
    node = yaml.isSeq(node) ? node.items[Number(step)] : pair?.value;
    const marker = pair?.key ?? node;
    if (!yaml.isNode(marker)) break;
    offset = marker.range?.[0];
  }
  return offset;
}
