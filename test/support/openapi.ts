import { readFileSync } from 'node:fs';
import { parse } from 'yaml';
import { z } from 'zod';
import { ROOT } from './process.ts';

const written = parse(readFileSync(`${ROOT}docs/openapi.yaml`, 'utf8'));

function withoutRefs(node) {
  if (Array.isArray(node)) return node.map(withoutRefs);
  if (typeof node !== 'object' || node === null) return node;
  if (node.$ref) {
    const target = node.$ref
      .split('/')
      .slice(1)
      .reduce((parent, key) => parent?.[key], written);
    if (!target) throw new Error(`${node.$ref} leads nowhere`);
    return withoutRefs(target);
  }
  return Object.fromEntries(Object.entries(node).map(([key, value]) => [key, withoutRefs(value)]));
}

export const spec = withoutRefs(written);

/** By "METHOD /path", with the router's spelling of parameters. */
export const OPERATIONS = new Map(
  Object.entries(spec.paths).flatMap(([path, { parameters: _shared, ...methods }]) =>
    Object.entries(methods).map(([method, operation]) => [
      `${method.toUpperCase()} ${path.replace(/\{(\w+)\}/g, ':$1')}`,
      operation,
    ]),
  ),
);

/** The file lets replies gain fields. Here, a field that it does not name is a fault. */
function closed(schema) {
  if (schema.allOf) {
    const properties = Object.assign({}, ...schema.allOf.map((part) => part.properties));
    return closed({ type: 'object', properties, required: schema.allOf.flatMap((part) => part.required) });
  }
  if (schema.items) return { ...schema, items: closed(schema.items) };
  if (!schema.properties) return schema;
  const properties = Object.entries(schema.properties).map(([name, property]) => [name, closed(property)]);
  return { additionalProperties: false, ...schema, properties: Object.fromEntries(properties) };
}

/** Each way in which `value` departs from a schema of the file. */
export function faultsIn(value, schema) {
  const { error } = z.fromJSONSchema(closed(schema)).safeParse(value);
  return error?.issues.map(({ path, message }) => `${path.join('.')}: ${message}`) ?? [];
}
