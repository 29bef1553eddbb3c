# From the repository's root: docker build -f deploy/container/Dockerfile -t vennd .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY daemon daemon
RUN python -m venv /opt/vennd \
    && /opt/vennd/bin/pip install --no-cache-dir --constraint constraints.txt '.[avro,mqtt,protobuf,pyarrow]'

FROM python:3.11-slim
COPY --from=build /opt/vennd /opt/vennd
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin vennd \
    && install -d -o vennd -g vennd -m 0700 /var/lib/vennd
# These make /var/lib/vennd the default data folder, and let `docker exec` find the socket.
ENV PATH=/opt/vennd/bin:$PATH XDG_STATE_HOME=/var/lib VENND_SOCKET=/tmp/vennd.sock
USER 10001:10001
VOLUME /var/lib/vennd
EXPOSE 9477
HEALTHCHECK --start-period=60s --timeout=10s CMD ["vennd", "status"]
ENTRYPOINT ["vennd"]
CMD ["serve", "--http", "0.0.0.0:9477"]
