# Copy this into a project that has shop.ts, and has installed baton-tasks from dist/. Build the image `baton` first.
FROM docker.io/library/node:22-slim
COPY --from=baton /usr/local/bin/baton /usr/local/bin/baton
WORKDIR /app
COPY . .
RUN npm ci --omit=dev
USER nobody
# Run it with `--init`, which collects the processes that handlers leave behind, and with `--stop-timeout 40`.
CMD ["baton", "worker", "shop.ts"]
