#!/bin/sh
# Builds the library into the given directory, or dist. Its `esm` is for bundlers.
set -e
output=${1:-dist}
tsc --outDir "$output"
tsc --project tsconfig.esm.json --outDir "$output/esm"
echo '{}' >"$output/esm/package.json"
