# An image with Baton's programs and its Python library. From the repository's root:
#
#   docker build --file packaging/Dockerfile --tag baton .
#
# It runs a manager. For workers, start your own image FROM it, add your code, and run `baton worker shop:app`.

FROM rust:1.94-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --workspace --bin=baton --bin=baton-manager --bin=baton-executor

FROM python:3.13-slim-bookworm
COPY --from=build /source/target/release/baton /source/target/release/baton-manager /source/target/release/baton-executor /usr/local/bin/
COPY sdk/python /tmp/library
RUN pip install --no-cache-dir /tmp/library && rm -r /tmp/library && useradd --create-home baton
USER baton
WORKDIR /home/baton
EXPOSE 7420
CMD ["baton-manager"]
