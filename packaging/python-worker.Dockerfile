# Copy this into a project that has shop.py, and has Baton's wheel in dist/.
FROM docker.io/library/python:3.13-slim
RUN --mount=source=dist,target=/dist pip install --no-cache-dir /dist/*.whl
WORKDIR /app
COPY . .
USER nobody
# Run it with `--init`, which collects the processes that handlers leave behind, and with `--stop-timeout 40`.
CMD ["baton", "worker", "shop:app"]
