# Build from the root of a git checkout; the npm package has no src/ and no lock file.
#
#   docker build -f deploy/Dockerfile -t stickd:local .
#
# The base needs Node 26 or later, npm, a shell and the basic file tools.
ARG BASE_IMAGE=node:26-slim

FROM ${BASE_IMAGE} AS build
WORKDIR /opt/stickd
COPY package.json package-lock.json tsconfig.json LICENSE ./
COPY src src
# Of the development packages, the build needs only the compilers and what they read.
RUN node -e 'const p = require("./package.json"), d = p.devDependencies; \
      const needed = ["@typescript/native", "@types/node", "esbuild", "preact", "uplot"]; \
      p.devDependencies = Object.fromEntries(needed.map((name) => [name, d[name]])); \
      fs.writeFileSync("package.json", JSON.stringify(p))' \
    && npm ci --include=dev --ignore-scripts --no-audit --no-fund \
    && npm run build \
    && npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
    && rm -r src tsconfig.json package-lock.json

FROM ${BASE_IMAGE}
COPY --from=build /opt/stickd /opt/stickd
RUN mkdir -p /usr/local/bin /var/lib/stickd \
    && ln -s /opt/stickd/dist/cli/main.js /usr/local/bin/stickd \
    && chown 10001:10001 /var/lib/stickd \
    && chmod 700 /var/lib/stickd

# Unlike STICKD_DATA_DIR, this yields to a settings file. No address is set either: stickd stays on
# loopback until it is told whom to admit.
ENV STATE_DIRECTORY=/var/lib/stickd
# stickd ignores SIGUSR1 once it runs. While Node starts, it would open the debugger.
ENV NODE_OPTIONS=--disable-sigusr1
VOLUME /var/lib/stickd
EXPOSE 10000 8406

# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001

# The admin socket answers once the data is loaded, wherever --http points.
HEALTHCHECK --interval=10s --timeout=5s --start-period=2m CMD ["stickd", "show", "info"]

ENTRYPOINT ["stickd"]
CMD ["serve"]
