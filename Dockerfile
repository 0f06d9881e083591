FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY services services
RUN apt-get update && apt-get install -y --no-install-recommends g++
ENV DONT_SET_MARCH=1 CFLAGS='-O3 -g0' CXXFLAGS='-O3 -g0'
RUN python -m venv /opt/sensieve && /opt/sensieve/bin/pip install --no-cache-dir -c constraints.txt '.[avro,eif]'

FROM python:3.11-slim-bookworm
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/sensieve /opt/sensieve
RUN useradd --create-home --uid 10001 sensieve
USER 10001
WORKDIR /home/sensieve
ENV PATH=/opt/sensieve/bin:$PATH NUMBA_CACHE_DIR=/home/sensieve/.cache/numba
RUN python -c "from sensieve.engines.in_process import compile_kernels; compile_kernels()"
ENTRYPOINT ["sensieve"]
CMD ["--help"]
