workers:
  - {command: [python3, tasks.py], processes: 2}
tasks:
  - id: digests
    commands: [{method: digest, params: {paths: [tasks.py, baton.yaml]}}]
