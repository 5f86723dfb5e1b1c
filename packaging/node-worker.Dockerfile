# Copy this into a project that has shop.ts, and has installed Baton's packages from dist/.
FROM docker.io/library/node:22-slim
WORKDIR /app
COPY . .
RUN npm ci --omit=dev
USER nobody
# Run it with `--init`, which collects the processes that handlers leave behind, and with `--stop-timeout 40`.
CMD ["node_modules/.bin/baton", "worker", "shop.ts"]
