# Any Debian-based image with Python 3.11 or newer, its venv module, and glibc 2.35 or newer (for liblsl).
ARG BASE_IMAGE=docker.io/library/python:3.12-slim-bookworm
FROM ${BASE_IMAGE}

COPY pyproject.toml README.md /src/
COPY bci_rt /src/bci_rt
RUN python3 -m venv /opt/bci-rt \
    && /opt/bci-rt/bin/pip install --quiet --no-cache-dir "/src[amplifiers]" \
    && rm -r /src \
    && useradd --uid 1000 --create-home bci-rt \
    && install -d -o bci-rt /data
COPY config /opt/bci-rt/config

ENV PATH=/opt/bci-rt/bin:$PATH NUMBA_CACHE_DIR=/home/bci-rt/numba
USER 1000
WORKDIR /data
# Compile the kernels now, not in the first seconds of a session.
RUN bci-rt demo --fast --minutes 0.4 --set model.max_factors=3 > /dev/null

VOLUME /data
# The empty ProxyHandler keeps the check from going to a proxy that Docker has put in the environment.
HEALTHCHECK --interval=10s --start-period=30s \
    CMD ["python3", "-c", "import urllib.request as web; web.build_opener(web.ProxyHandler({})).open('http://127.0.0.1:8550/healthz', timeout=5)"]
ENTRYPOINT ["bci-rt"]
CMD ["run"]
