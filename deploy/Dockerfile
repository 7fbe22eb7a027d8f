# From the repository's root: docker build -f deploy/Dockerfile -t writebehind:local .
# Not run: no engine has built this file. See docs/deploy.md for what has been checked.

FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
# timetzdata is for flush hours: the image has no time zone files.
RUN CGO_ENABLED=0 go build -trimpath -tags timetzdata -ldflags=-s -o /out/ ./cmd/writebehind ./cmd/example ./deploy/probe

FROM scratch AS base
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/probe /usr/local/bin/
USER 65532:65532

FROM base AS example
COPY --from=build /out/example /usr/local/bin/
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["/usr/local/bin/probe", "http://127.0.0.1:8080/healthz"]
ENTRYPOINT ["/usr/local/bin/example", "-listen=:8080"]

FROM base AS writebehind
COPY --from=build /out/writebehind /usr/local/bin/
# A writebehind.yaml that is mounted here is found without -c.
WORKDIR /etc/writebehind
ENV WRITEBEHIND_SINK_LISTEN=:9464
EXPOSE 9464
# Liveness, since some engines restart an unhealthy container, and that ends no outage.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["/usr/local/bin/probe", "http://127.0.0.1:9464/healthz"]
ENTRYPOINT ["/usr/local/bin/writebehind"]
CMD ["sink"]
