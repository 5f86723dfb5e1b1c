# Baton's static program on an empty base. It runs a manager. From the repository's root, use either of these:
#
#   docker build --file packaging/Dockerfile --tag baton .
#   docker build --file packaging/Dockerfile --tag baton --build-context files=dist/image .
#
# The first compiles the program, and the second takes it from `packaging/build dist`. `buildah build` has the same flags.

FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN packaging/image-files /files "$(packaging/compile)"

FROM scratch AS files
COPY --from=build /files /

# With `--target python`: the same, with Python and the library, for the workers of compose.yaml.
FROM docker.io/library/python:3.13-slim AS python
COPY --from=files /root/usr/local/bin /usr/local/bin
COPY sdk/python /tmp/library
RUN pip install --no-cache-dir /tmp/library && rm -r /tmp/library && useradd --create-home baton
USER baton
WORKDIR /home/baton
CMD ["baton", "manager"]

FROM scratch
COPY --from=files /root /
COPY --from=files --chown=65532:65532 /data /data
ENV PATH=/usr/local/bin
USER 65532:65532
WORKDIR /data
EXPOSE 7420
CMD ["baton", "manager"]
