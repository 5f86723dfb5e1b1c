// The file of raw figures: the latest record of each suite, by its name.
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";

export function readResults(file) {
  if (!existsSync(file)) return {};
  try {
    const records = JSON.parse(readFileSync(file, "utf8"));
    if (Array.isArray(records) || !Object.values(records).every((record) => record.figures)) {
      throw new Error("it holds something else");
    }
    return records;
  } catch (error) {
    throw new Error(`${file} is not a file of figures: ${error.message}`);
  }
}

/** A suite that measured nothing does not replace an earlier record. */
export function saveSuite(file, name, record) {
  const records = readResults(file);
  if (records[name] && !Object.keys(record.figures).length) return;
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(`${file}.new`, `${JSON.stringify({ ...records, [name]: record }, null, 1)}\n`);
  renameSync(`${file}.new`, file);
}
