# 3.12 is the newest Python for which python-olm has wheels.
FROM python:3.12-slim

COPY pyproject.toml README.md config.sample.yaml /src/
COPY limitbot /src/limitbot
RUN pip install --no-cache-dir "/src[e2ee,postgres]" \
    && rm -rf /src \
    && useradd --system --uid 10001 --create-home limitbot \
    && install -d -o limitbot -g limitbot /data

USER limitbot
WORKDIR /data
VOLUME /data
EXPOSE 29330

HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["limitbot", "health"]
ENTRYPOINT ["limitbot"]
CMD ["run"]
