apiVersion: v2
name: baton
description: Baton's managers, and a deployment of workers for each application. It needs PostgreSQL and Redis, and bundles neither.
version: 0.1.0
appVersion: 0.1.0
# The managers' image has no shell, so they need the `sleep` hook.
kubeVersion: ">=1.30.0-0"
