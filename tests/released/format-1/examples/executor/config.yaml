# cargo run --bin example-executor -- --config examples/executor/config.yaml
main: {name: shop}
services:
  - cls: TaskExecutor
    settings:
      manager_namespace: "[manager_namespace:manager_app]"
