FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# Cargo goes by file times, and the cache may come from another checkout, so our sources are touched.
RUN --mount=type=cache,id=slotwise-registry,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,id=slotwise-target,target=/src/target,sharing=locked \
    find node operator -name '*.rs' -exec touch {} + \
    && cargo build --release --locked \
        --package slotwise-node --package slotwise-operator --package kubectl-slotwise \
    && install -D --strip --target-directory /out \
        target/release/slotwise-node target/release/slotwise-operator target/release/kubectl-slotwise

FROM gcr.io/distroless/cc-debian12:nonroot
# For backups to object storage over HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["slotwise-node"]
