FROM rust:1.95-bookworm AS build
COPY src /src
RUN rustc --edition 2024 -O -C strip=symbols -o /writer /src/main.rs

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /writer /writer
ENTRYPOINT ["/writer"]
