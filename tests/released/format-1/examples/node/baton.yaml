# From this directory, with Node 20 or later: baton run baton.yaml
workers:
  - {command: [node, worker.mjs], processes: 2}

tasks:
  - id: product
    commands:
      - {method: multiply, params: {a: 6, b: 7}}
  - id: squares
    commands:
      - {method: squares, params: {numbers: [1, 2, 3, 4]}}
