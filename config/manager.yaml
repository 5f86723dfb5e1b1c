# A manager: it keeps every task in SQL, sends due ones to executors and serves the HTTP API.
#
#   baton manager --config config/manager.yaml --set database_url=postgres://baton@127.0.0.1/baton
#
# "[name:default]" is a variable. Its value comes from --set name=value, else from BATON_NAME in the environment.

main:
  name: manager_app # executors report to the stream dev.manager_app.manager; --set main_name=... changes it
  env: dev # the first part of every stream's name; --set main_env=... changes it

services:
  - cls: RedisTransportService
    settings:
      url: "[redis_url:redis://127.0.0.1:6379]" # rediss:// for TLS

  - cls: DatabaseService
    settings:
      url: "[database_url:sqlite://baton.db]" # or postgres://user:password@host/database; migrated at start

  - cls: HttpService
    settings:
      listen: "[http_listen:127.0.0.1:7420]" # `off` for no API
      token: "[token:]" # needed to listen beyond loopback; BATON_TOKEN keeps it off the command line
      # public_url: https://example.com/baton # where browsers reach it, if that is through a proxy; see nginx.conf

  # Writes to the streams.
  - cls: RedisStreamRPCClient

  # Hears executors, and producers that send create_task.
  - cls: RedisListener
    name: redis_stream.manager
    settings:
      topic: manager
      scope: SYSTEM # a second listener with scope USER would accept only create_task

  - cls: TaskManager
    settings:
      executor_topic: executor # an application's tasks go to dev.<application>.executor
      refresh_rate: "[refresh_rate:1s]" # the loop's longest sleep; events wake it sooner
      suspend_after_pings: 3 # an executor that misses this many pings is expelled, and its tasks go on elsewhere
      lease: "[lease:10s]" # a second manager with this name and database takes over when it lapses
      retention: "[retention:null]" # how long done tasks are kept, such as 30d; null is for ever
      failure_retention: "[failure_retention:null]" # for those that failed or were cancelled; null is as retention
      # Tasks listed here are kept in step with the file at each start:
      # tasks:
      #   - {id: nightly, app_name: my_app, cron: "0 3 * * *", commands: [{method: echo}]}
