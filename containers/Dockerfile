# From the top of the checkout:
#   docker build -f containers/Dockerfile -t pdlyap .
#   docker run --rm pdlyap mpirun -n 2 pdlyap solve --example wave
ARG BASE=debian:12-slim
FROM ${BASE}

COPY . /opt/pdlyap
RUN /opt/pdlyap/containers/install.sh && useradd --create-home --uid 1000 pdlyap

ENV PATH=/opt/pdlyap/.venv/bin:/usr/local/bin:/usr/bin:/bin
USER pdlyap
WORKDIR /home/pdlyap
CMD ["pdlyap", "--help"]
