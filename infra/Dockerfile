# From the repository's root: docker build -f infra/Dockerfile --target cpu (or cuda) .
# The base is any Debian with Python 3.11 as `python`.
ARG BASE_IMAGE=python:3.11.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
WORKDIR /source
RUN python -m venv /opt/heatcast
ENV PATH=/opt/heatcast/bin:$PATH
COPY constraints.txt .
# PyPI's torch brings its own CUDA libraries. PyTorch's CPU index makes the cpu image several gigabytes smaller.
ARG TORCH_INDEX_URL=""
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} torch==2.13.0
COPY . .
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt ".[kubernetes,s3]" --requirement infra/requirements.txt

FROM ${BASE_IMAGE} AS cpu
# KubeRay's probes call wget.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install --yes --no-install-recommends wget && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home heatcast \
    && echo "export PATH=/opt/heatcast/bin:\$PATH" > /etc/profile.d/heatcast.sh
COPY --from=build /opt/heatcast /opt/heatcast
# Numba and Prefect's UI would write into site-packages, which user 1000 cannot.
# heatcast does not use gcsfs's experimental class, so no process need load it.
ENV PATH=/opt/heatcast/bin:$PATH \
    NUMBA_CACHE_DIR=/home/heatcast/.cache/numba \
    PREFECT_UI_STATIC_DIRECTORY=/home/heatcast/.cache/prefect-ui \
    GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT=false \
    DO_NOT_TRACK=1 \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI="" \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    RAY_USAGE_STATS_ENABLED=0
USER 1000
WORKDIR /home/heatcast
CMD ["heatcast", "--help"]

FROM cpu AS cuda
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64
RUN python -c "import torch; assert torch.version.cuda, 'Build this target without TORCH_INDEX_URL.'"
