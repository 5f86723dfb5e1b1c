// The library has no import circle, among its files or among its folders. Imports of types count too.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";

const source = new URL("../src/", import.meta.url);
const imports = readdirSync(source, { recursive: true })
  .filter((file) => file.endsWith(".ts"))
  .flatMap((file) => {
    const found = readFileSync(new URL(file, source), "utf8").matchAll(/from "(\..*)\.js";/g);
    return Array.from(found, ([, path]) => [file, join(dirname(file), `${path}.ts`)]);
  });

for (const [parts, partOf] of Object.entries({ files: (file) => file, folders: (file) => file.split("/")[0] })) {
  test(`no ${parts} import each other`, () => {
    let left = imports.map((pair) => pair.map(partOf)).filter(([from, to]) => from !== to);
    assert.ok(left.length);
    for (let before; before !== left.length; ) {
      const importers = new Set(left.map(([from]) => from));
      [before, left] = [left.length, left.filter(([, to]) => importers.has(to))];
    }
    assert.deepEqual(left, []);
  });
}
