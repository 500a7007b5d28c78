ARG BUILD_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# The path of a binary in the build context, to take instead of compiling one. This is a branch
# rather than a stage of its own, because the classic builder runs every stage, used or not.
ARG PREBUILT=
WORKDIR /source
COPY . .
RUN if [ -n "$PREBUILT" ]; then \
        cp "$PREBUILT" /redistinto; \
    else \
        cargo build --release --locked --package redistinto \
        && cp target/release/redistinto /redistinto; \
    fi

FROM ${RUNTIME_IMAGE}
COPY --from=build /redistinto /usr/local/bin/redistinto
# A new volume takes its owner from this folder.
RUN mkdir /data && chown 10001:10001 /data
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 7379 7380 7381
ENTRYPOINT ["redistinto"]
CMD ["--help"]
