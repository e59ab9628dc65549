# Build from the root of the repository: docker build -f docs/deploy/Dockerfile .
# The full image has the compiler that sqlite3 needs when its binary cannot be downloaded or does not load.
FROM node:24-trixie AS build
WORKDIR /app
COPY . .
RUN npm ci && npm run build:sqlite && npm prune --omit=dev --ignore-scripts

FROM node:24-trixie-slim
COPY --from=build /app/package.json /app/
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
COPY --from=build /app/views /app/views
RUN chmod +x /app/dist/server/cli/main.js \
  && ln -s /app/dist/server/cli/main.js /usr/local/bin/gatehouse \
  && install -d -o node -g node -m 700 /var/lib/gatehouse /var/lib/gatehouse/data
USER node
WORKDIR /var/lib/gatehouse
VOLUME /var/lib/gatehouse/data
ENV HOST=0.0.0.0 PORT=8000
EXPOSE 8000
HEALTHCHECK CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.PORT}/readyz`).then((reply) => process.exit(reply.ok ? 0 : 1))"]
ENTRYPOINT ["gatehouse"]
CMD ["serve"]
