# Copy this into a project that has shop.py, and has Baton's library in dist/library. Build the image `baton` first.
FROM docker.io/library/python:3.13-slim
RUN --mount=source=dist/library,target=/library pip install --no-cache-dir /library/*.whl
COPY --from=baton /usr/local/bin/baton /usr/local/bin/baton
WORKDIR /app
COPY . .
USER nobody
# Run it with `--init`, which collects the processes that handlers leave behind, and with `--stop-timeout 40`.
CMD ["baton", "worker", "shop:app"]
