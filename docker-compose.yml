# A Dask cluster and JupyterLab on one machine. See docs/clusters.md.
#
#     docker compose up --build --scale worker=4

name: thetasweep

x-service: &service
  build: .
  init: true
  volumes:
    - data:/data

services:
  scheduler:
    <<: *service
    command: dask scheduler --host 0.0.0.0 --port 8786 --dashboard-address 0.0.0.0:8787
    ports:
      - 127.0.0.1:8787:8787

  worker:
    <<: *service
    command: >-
      dask worker tcp://scheduler:8786 --nworkers 1 --nthreads 1
      --no-dashboard --dashboard-address 127.0.0.1:0
    depends_on:
      - scheduler
    restart: unless-stopped
    deploy:
      replicas: 2

  # It prints an address with a fresh token: docker compose logs jupyter
  jupyter:
    <<: *service
    command: jupyter lab --ip 0.0.0.0 --port 8888 --no-browser
    depends_on:
      - scheduler
    ports:
      - 127.0.0.1:8888:8888

volumes:
  data:
