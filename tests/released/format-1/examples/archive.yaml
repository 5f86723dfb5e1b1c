# Compresses three of Baton's crates into target/archive, checksums each archive and verifies it.
# From the repository's root: baton run examples/archive.yaml

# The only programs that tasks can run. Params reach a script as its arguments, never as part of its text.
methods:
  compress:
    command:
      - sh
      - -euc
      - |
        mkdir -p -- "$2"
        archive="$2/$(basename -- "$1").tar.gz"
        tar -czf "$archive" -- "$1"
        printf '%s\n' "$archive"
      - compress
      - "[params.source]"
      - "[params.into]"

  checksum:
    command:
      - sh
      - -euc
      - |
        # Linux has the first, and macOS the second.
        if command -v sha256sum >/dev/null; then sum=$(sha256sum <"$1"); else sum=$(shasum -a 256 <"$1"); fi
        printf '%s\n' "${sum%% *}"
      - checksum
      - "[params.path]"

  # Unpacks the archive, compares it with its source, and counts what is in it.
  verify:
    output: json
    command:
      - sh
      - -euc
      - |
        copy=$(mktemp -d)
        trap 'rm -rf -- "$copy"' EXIT
        tar -xzf "$1" -C "$copy"
        diff -r -- "$2" "$copy/$2" >&2
        printf '{"files": %d, "bytes": %d}\n' $(find "$copy" -type f | wc -l) $(wc -c <"$1")
      - verify
      - "[params.archive]"
      - "[params.source]"

# The tasks run side by side, and the stages of each in order. [0] is the result of stage 0.
tasks:
  - id: archive-shared
    kws: {source: shared}
    commands: &stages
      - {method: compress, params: {source: "[kws.source]", into: "[kws.into:target/archive]"}}
      - {method: checksum, params: {path: "[0]"}}
      - {method: verify, params: {archive: "[0]", source: "[kws.source]"}}
      - {method: echo, params: {archive: "[0]", files: "[2.files]", bytes: "[2.bytes]", sha256: "[1]"}}

  - id: archive-manager
    kws: {source: manager}
    commands: *stages

  - id: archive-executor
    kws: {source: executor}
    commands: *stages
