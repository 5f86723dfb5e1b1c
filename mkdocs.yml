# docs/build makes the site.
site_name: Baton
exclude_docs: |
  /build
  /site/
not_in_nav: |
  /repository/
  /reference/typescript-api/
hooks: [docs/site/hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  # Nothing is loaded from other sites.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [sdk/python/src]
          options: {inherited_members: true, show_if_no_docstring: true, show_source: false, show_attribute_values: false, show_bases: false, show_root_heading: true, show_signature_annotations: true, filters: ["!^_", "^__init__$"]}
nav:
  - README.md
  - First steps:
      - first-steps/install.md
      - first-steps/python.md
      - first-steps/typescript.md
      - first-steps/concepts.md
  - How-to guides:
      - how-to/fastapi.md
      - how-to/express.md
      - how-to/durable-functions.md
      - how-to/ordered-webhooks.md
      - how-to/batches.md
      - how-to/events.md
      - how-to/schedules.md
      - how-to/live-output.md
      - how-to/agents.md
      - how-to/celery.md
      - how-to/django.md
      - how-to/taskflow.md
      - how-to/production.md
      - how-to/kubernetes.md
      - how-to/access.md
      - how-to/backups.md
      - how-to/scaling.md
      - how-to/deploying.md
      - how-to/upgrading.md
      - how-to/alerts.md
      - how-to/sentry.md
      - how-to/monitoring.md
      - how-to/on-call.md
  - Reference:
      - reference/python.md
      - reference/python-api.md
      - reference/typescript.md
      - reference/typescript-api/README.md
      - reference/durable-functions.md
      - reference/python-worker.md
      - reference/tasks.md
      - reference/flow-control.md
      - reference/workflows.md
      - reference/cli.md
      - reference/configuration.md
      - reference/dashboard.md
      - reference/api.md
      - reference/platforms.md
      - reference/methods.md
      - reference/workers.md
      - reference/replay.md
      - reference/boards.md
      - reference/protocol.md
  - Explanation:
      - explanation/guarantees.md
      - performance.md
      - explanation/architecture.md
