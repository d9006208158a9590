# A web server, PostgreSQL, two Redis servers and two queue workers, each with a health check.
# There is no registry to pull from, so each container sees this machine's programs.
x-service: &service
  image: localhost/function:latest
  entrypoint: [/bin/busybox, env]
  working_dir: /shop
  environment: {PATH: "/usr/bin:/usr/sbin:/bin", PYTHONDONTWRITEBYTECODE: "1", C_FORCE_ROOT: "1", LANG: C.UTF-8}
  volumes: ["/usr:/usr:ro", "/lib:/lib:ro", "/lib64:/lib64:ro", "/etc/passwd:/etc/passwd:ro", "/etc/group:/etc/group:ro", ".:/shop:ro"]
  tmpfs: ["/tmp:mode=1777"]
  labels: {spes.enable: "${MANAGED}"}
  restart: always
x-check: &check {interval: 2s, timeout: 30s, start_period: 5m, retries: 1}

services:
  db:
    <<: *service
    command: [sh, postgres.sh]
    healthcheck: {<<: *check, test: [CMD-SHELL, "/usr/lib/postgresql/*/bin/pg_isready -h 127.0.0.1 -U postgres"]}
  redis: &redis
    <<: *service
    command: [redis-server, --protected-mode, "no", --dir, /tmp]
    healthcheck: {<<: *check, test: [CMD, redis-cli, ping]}
  broker: *redis
  web: &web
    <<: *service
    command: [python3, -m, gunicorn, --bind, ":8080", "web:app"]
    healthcheck: {<<: *check, test: [CMD, /bin/busybox, wget, -qO-, "http://127.0.0.1:8080/health"]}
    depends_on: &servers {db: {condition: service_healthy}, redis: {condition: service_healthy}, broker: {condition: service_healthy}}
  rq:
    <<: *service
    command: [rq, worker, --url, "redis://redis"]
    healthcheck: {<<: *check, test: [CMD-SHELL, "redis-cli -h redis ping && /usr/lib/postgresql/*/bin/pg_isready -h db -U postgres"]}
    depends_on: *servers
  celery:
    <<: *service
    command: [python3, -m, celery, --app, tasks, worker, --concurrency, "1"]
    healthcheck: {<<: *check, interval: 10s, test: [CMD-SHELL, "python3 -m celery --app tasks inspect ping --timeout 20 --destination celery@$$HOSTNAME"]}
    depends_on: *servers
  stranger:
    <<: *web
    labels: {}
    profiles: [later]
