# From the repository's root: docker build -f deploy/Dockerfile -t scopegate:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && strip target/release/scopegate

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 scopegate \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/scopegate --shell /usr/sbin/nologin scopegate \
    && install -d -o 10001 -g 10001 -m 700 /var/lib/scopegate
COPY --from=build /src/target/release/scopegate /usr/bin/scopegate
COPY LICENSE /usr/share/doc/scopegate/copyright
USER 10001:10001
WORKDIR /var/lib/scopegate
# Below the volume's root, which may belong to another user.
ENV SCOPEGATE_DIR=/var/lib/scopegate/deployment
# The gateway, the control plane, the log, health and metrics, and AGTP.
EXPOSE 8443 8444 8445 8446 4480
ENTRYPOINT ["scopegate"]
CMD ["serve"]
