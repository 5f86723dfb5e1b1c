# PostgreSQL, Redis, a manager and the workers of examples/python/shop.py. The dashboard is at http://127.0.0.1:7420.
#
#   export BATON_TOKEN=$(openssl rand -hex 32) POSTGRES_PASSWORD=$(openssl rand -hex 16)
#   docker compose --file packaging/compose.yaml up
name: baton

x-baton: &baton
  # Collects the processes that handlers leave behind, and passes signals on.
  init: true
  restart: unless-stopped

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: baton
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    volumes: ["database:/var/lib/postgresql/data"]

  # It needs no volume: Baton builds what it holds again from the database.
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, ""]

  manager:
    <<: *baton
    build: {context: .., dockerfile: packaging/Dockerfile}
    command: [baton, manager]
    depends_on: [postgres, redis]
    environment:
      BATON_DATABASE_URL: postgres://baton:${POSTGRES_PASSWORD}@postgres/baton
      BATON_REDIS_URL: redis://redis
      BATON_HTTP_LISTEN: 0.0.0.0:7420
      BATON_TOKEN: ${BATON_TOKEN:?choose a token for the API}
    ports: ["127.0.0.1:7420:7420"]

  worker:
    <<: *baton
    build: {context: .., dockerfile: packaging/Dockerfile, target: python}
    command: [baton, worker, "shop:app"]
    depends_on: [redis]
    environment:
      BATON_REDIS_URL: redis://redis
      # These two are only for handlers that enqueue.
      BATON_URL: http://manager:7420
      BATON_TOKEN: ${BATON_TOKEN}
    volumes: ["../examples/python:/app:ro"]
    working_dir: /app
    # Running tasks get 20 s to end, and are then handed on.
    stop_grace_period: 40s

volumes:
  database:
