# One image for the scheduler, the workers and the client, so that their versions agree.
# From the top of the checkout: docker build -f cluster/Dockerfile -t nnmint-dask:local .

FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY nnmint_dask nnmint_dask
RUN python -m venv /opt/nnmint && /opt/nnmint/bin/pip install --no-cache-dir ".[s3]"

FROM python:3.11-slim
# As process 1, Python would ignore SIGTERM and leave dead workers unreaped; tini does neither.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 --user-group nnmint
COPY --from=build /opt/nnmint /opt/nnmint
# Kernels are compiled for this kind of processor, not for the one that builds the image, or every
# other kind would compile them again. It needs AVX2. For older ones and for Arm, pass `generic`.
ARG CPU=x86-64-v3
ENV PATH=/opt/nnmint/bin:$PATH \
    NUMBA_CACHE_DIR=/home/nnmint/.cache/numba \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    PYTHONUNBUFFERED=1
# Workers keep freed memory for the next task; docs/performance.md says why.
ENV MALLOC_MMAP_THRESHOLD_=33554432 \
    MALLOC_TOP_PAD_=67108864 \
    MALLOC_TRIM_THRESHOLD_=268435456 \
    ARROW_DEFAULT_MEMORY_POOL=system
# A number, since Kubernetes cannot check runAsNonRoot against a name.
USER 10001
WORKDIR /home/nnmint

# Compile the kernels now, not in every worker on every night.
RUN nnmint compile

COPY workflows workflows
ENTRYPOINT ["tini", "--"]
CMD ["nnmint", "--help"]
