# From the repository's root: docker build -f infra/Dockerfile --target cpu (or cuda) .
FROM python:3.11.11-slim-bookworm AS build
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
RUN pip install --no-cache-dir --constraint constraints.txt ".[kubernetes]" psycopg2-binary==2.9.10

FROM python:3.11.11-slim-bookworm AS cpu
# KubeRay's probes call wget.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install --yes --no-install-recommends wget && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home heatcast \
    && echo "export PATH=/opt/heatcast/bin:\$PATH" > /etc/profile.d/heatcast.sh
COPY --from=build /opt/heatcast /opt/heatcast
ENV PATH=/opt/heatcast/bin:$PATH \
    NUMBA_CACHE_DIR=/home/heatcast/.cache/numba \
    DO_NOT_TRACK=1 \
    MLFLOW_DISABLE_TELEMETRY=true \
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
