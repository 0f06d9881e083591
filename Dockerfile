FROM python:3.11.13-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY services services
ENV DONT_SET_MARCH=1 CFLAGS='-O3 -g0' CXXFLAGS='-O3 -g0'
# Reports need only plotly's script. Without pip and the libraries' own tests, the rest is smaller too.
RUN python -m venv --without-pip /opt/sensieve \
 && pip --python /opt/sensieve/bin/python install --no-cache-dir -c constraints.txt '.[avro,eif]' \
 && cd /opt/sensieve/lib/python3.11/site-packages \
 && rm -rf plotly/graph_objs plotly/labextension plotly/package_data/widgetbundle.js \
 && find pandas scipy sklearn -type d -name tests -prune -exec rm -r {} +

FROM python:3.11.13-slim-bookworm
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/sensieve /opt/sensieve
RUN useradd --create-home --uid 10001 sensieve
USER 10001
WORKDIR /home/sensieve
# Kernels are compiled for no CPU in particular, or every other host would compile them again at start.
ENV PATH=/opt/sensieve/bin:$PATH NUMBA_CACHE_DIR=/home/sensieve/.cache/numba NUMBA_CPU_NAME=generic
RUN python -c "from sensieve.engines.in_process import compile_kernels; compile_kernels()"
EXPOSE 9701 9702 9703
ENTRYPOINT ["sensieve"]
CMD ["--help"]
