# SCOPEGATE_UPSTREAM=http://my-service:9000 docker compose -f deploy/compose.yaml up -d
services:
  scopegate:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: scopegate:0.1.0
    environment:
      # Only the first start reads these.
      UPSTREAM: ${SCOPEGATE_UPSTREAM:?name the service to put behind the gateway}
      # A name that is not loopback makes it listen on the container's interfaces.
      HOSTS: ${SCOPEGATE_HOST:-localhost},scopegate
      DATABASE: postgres://scopegate@%2Fvar%2Frun%2Fpostgresql/scopegate?sslmode=disable
    entrypoint: [sh, -euc]
    command:
      - |
        config="$$SCOPEGATE_DIR/scopegate.toml"
        if [ ! -e "$$config" ]; then
          scopegate init --upstream "$$UPSTREAM" --host "$$HOSTS" --database "$$DATABASE"
          sed -i 's/"127.0.0.1:8446"/"0.0.0.0:8446"/' "$$config"
        fi
        exec scopegate serve
    ports:
      - "${SCOPEGATE_BIND:-127.0.0.1}:8443-8445:8443-8445"
      - "${SCOPEGATE_BIND:-127.0.0.1}:4480:4480"
      - "127.0.0.1:8446:8446"
    volumes:
      - deployment:/var/lib/scopegate
      - socket:/var/run/postgresql
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/8446 && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && head -n 1 <&3 | grep -q ' 200 '
      interval: 10s
      timeout: 3s
    depends_on:
      postgres:
        condition: service_healthy
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 45s # longer than drain_timeout
    restart: unless-stopped

  postgres:
    image: postgres:17-bookworm
    # It has no password, so it must have no network: the shared socket is the only way in.
    network_mode: none
    environment:
      POSTGRES_USER: scopegate
      POSTGRES_DB: scopegate
      POSTGRES_HOST_AUTH_METHOD: trust
    volumes:
      - database:/var/lib/postgresql/data
      - socket:/var/run/postgresql
    healthcheck:
      # Over loopback, because the temporary server of the first start answers on the socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, scopegate]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  deployment:
  database:
  socket:
