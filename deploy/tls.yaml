# Dask settings under which only the holders of /tls/dask.pem can talk to each other.
# Name this file in DASK_CONFIG. make_tls.py makes the credentials.
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: /tls/dask.pem
      scheduler: {cert: /tls/dask.pem}
      worker: {cert: /tls/dask.pem}
      client: {cert: /tls/dask.pem}
  worker:
    # Results are tiny, so there is nothing to spill, and a paused worker would never go on.
    memory: {target: false, spill: false, pause: false}
