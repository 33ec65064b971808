# From the repository's root: docker build --file deploy/Dockerfile --tag voltbid .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY adapters adapters
COPY engine engine
COPY forecasting forecasting
COPY plugins plugins
# For `voltbid fetch`, such as "[gridstatus]" or "[entsoe]".
ARG EXTRAS=""
RUN python -m venv /opt/voltbid \
    && /opt/voltbid/bin/pip install --no-cache-dir --constraint constraints.txt ".${EXTRAS}"

FROM python:3.11-slim
COPY --from=build /opt/voltbid /opt/voltbid
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin voltbid \
    && install --directory --owner voltbid /var/lib/voltbid /var/cache/voltbid
ENV PATH=/opt/voltbid/bin:$PATH \
    VOLTBID_OUT=/var/lib/voltbid \
    XDG_CACHE_HOME=/var/cache/voltbid \
    NUMBA_CACHE_DIR=/var/cache/voltbid/numba
USER 10001
VOLUME /var/lib/voltbid
# The page needs VOLTBID_TOKEN here. /healthz and /metrics need none.
EXPOSE 9464
HEALTHCHECK --interval=60s --timeout=20s --start-period=120s CMD ["voltbid", "status"]
# The shell expands the pattern, and then gives way so that SIGTERM reaches the daemon.
CMD ["sh", "-c", "exec voltbid daemon /etc/voltbid/*.toml --out /var/lib/voltbid --listen 0.0.0.0:9464"]
