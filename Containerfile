# docs/how-to/install.md says how to build and run this. The container must be privileged.
FROM python:3.12-slim
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends curl iperf3 iputils-ping \
    && rm -rf /var/lib/apt/lists/*
COPY . /source
RUN pip install --no-cache-dir "/source[data]" && rm -rf /source
WORKDIR /data
ENTRYPOINT ["fairbed"]
CMD ["doctor"]
