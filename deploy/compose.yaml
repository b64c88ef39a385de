# A scheduler and workers that speak TLS on a private network. No port is published.
#
#   export DATA=/folder/with/job.toml OWNER="$(id -u):$(id -g)"
#   docker compose -f deploy/compose.yaml run --rm job
#   docker compose -f deploy/compose.yaml down --volumes
name: bilatdask

x-common: &common
  image: bilatdask
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  user: ${OWNER:-1000:1000}
  init: true
  environment:
    DASK_CONFIG: /opt/bilatdask/tls.yaml
  volumes:
    - ${DATA:?Set DATA to the folder that holds job.toml and the images}:/data
    - tls:/tls
  networks: [cluster]

services:
  credentials:
    <<: *common
    entrypoint: [python, /opt/bilatdask/make_tls.py, /tls/dask.pem]

  scheduler:
    <<: *common
    entrypoint: [dask, scheduler, --host, scheduler, --port, "8786", --protocol, tls,
                 --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    depends_on:
      credentials: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8787))"]
      interval: 2s
      retries: 30

  worker:
    <<: *common
    entrypoint: [dask, worker, "tls://scheduler:8786", --nthreads, "2", --memory-limit, 4GB,
                 --no-nanny, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    restart: on-failure
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      scheduler: {condition: service_healthy}

  job:
    <<: *common
    command: [run, job.toml, --cluster, "tls://scheduler:8786"]
    profiles: [job]
    depends_on: [worker]

networks:
  cluster:
    internal: true  # Remove this line if the data are in an object store.

volumes:
  tls:
