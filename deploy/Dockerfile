# From the project's root:  docker build -f deploy/Dockerfile -t bilatdask .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY bilatdask /src/bilatdask
RUN pip install --no-cache-dir "/src[all]" && rm -r /src && install -d -m 1777 /tls
COPY deploy/tls.yaml deploy/make_tls.py /opt/bilatdask/

# Kernels are compiled for the CPU that runs them, so the image holds none.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["bilatdask"]
CMD ["--help"]
