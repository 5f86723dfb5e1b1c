# Counts the words of each page of the manual, four at a time, and writes a report.
# From the repository's root: baton run examples/word-count.yaml

methods:
  list:
    output: json
    command:
      - sh
      - -euc
      - |
        test -d "$1" || { echo "there is no directory $1" >&2; exit 1; }
        printf '[%s]' "$(find "$1" -name '*.md' | sort | sed 's/["\\]/\\&/g; s/.*/"&"/' | paste -sd, -)"
      - list
      - "[params.directory]"

  count:
    output: json
    command: [sh, -euc, 'wc -w <"$1"', count, "[params.path]"]

  # Its params, which come as JSON on standard input, are the report.
  report:
    output: json
    command:
      - sh
      - -euc
      - |
        mkdir -p target
        total=$(tee target/word-count.json | grep -o '"words": *[0-9]*' | awk -F: '{sum += $2} END {print sum + 0}')
        url=file://$(pwd | sed 's/%/%25/g; s/ /%20/g; s/"/%22/g; s/\\/%5C/g')/target/word-count.json
        printf '{"msg": "%d words", "links": [{"text": "Words by page", "url": "%s"}]}' "$total" "$url"

tasks:
  - id: word-count
    commands:
      - {method: list, params: {directory: "[kws.directory:docs]"}}
      # One subtask for each item. Inside it, [0] is the result of its own first stage.
      - method: _MAP_
        params:
          items: "[0]"
          concurrency: 4
          commands:
            - {method: count, params: {path: "[item]"}}
            - {method: echo, params: {page: "[item]", words: "[0]"}}
      - {method: report, params: {pages: "[1]"}}
