# An executor: it runs the stages of one application's tasks, and needs nothing but Redis.
#
#   baton executor --config config/executor.yaml --set main_name=billing
#
# "[name:default]" is a variable. Its value comes from --set name=value, else from BATON_NAME in the environment.

main:
  name: my_app # it reads the stream dev.my_app.executor; --set main_name=... changes it
  env: dev # must be the manager's

services:
  - cls: RedisTransportService
    settings:
      url: "[redis_url:redis://127.0.0.1:6379]" # rediss:// for TLS

  # Writes to the streams.
  - cls: RedisStreamRPCClient

  # Reads tasks.
  - cls: RedisListener
    name: redis_stream.executor
    settings:
      topic: executor
      group_id: "[main_name]" # all executors of an application must share it, so that each task goes to one
      scope: SYSTEM

  - cls: TaskExecutor
    settings:
      manager_namespace: "[manager_namespace:manager_app]" # the manager's name, or a list of several
      concurrency: "[concurrency:10]" # tasks at once
      ping_interval: "[ping_interval:5s]"
      shutdown_grace: "[shutdown_grace:20s]" # how long running stages may go on after SIGTERM
      # Tasks can call these, and echo, sleep and fail. A command runs with no shell, gets the params as JSON on
      # standard input, and gives its standard output as the result.
      methods:
        checksum: {command: [sha256sum, "--", "[params.path]"]}
      # Values for templates such as "[executor.region]" in a stage's params.
      data: {region: "[region:local]"}
