# UNTESTED: no container engine has built or run this. From the repository's root:
#   docker build -f packaging/Dockerfile -t mcx-relay .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin mcx && packaging/settings /out/etc/mcx

FROM debian:bookworm-slim
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home mcx \
    && install -d -m 0700 -o mcx -g mcx \
        /run/mcx-relay /var/lib/mcx-relay /var/lib/mcx-keyctl /etc/mcx/private
COPY --from=build /out/etc/mcx/*.toml /etc/mcx/
COPY --from=build /src/target/release/mcx /usr/bin/mcx
# As in the relay's unit.
ENV GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864
USER 10001:10001
WORKDIR /etc/mcx
ENTRYPOINT ["mcx"]
CMD ["relay", "--config", "relay.toml"]
