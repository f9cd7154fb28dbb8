# Build from the top of the checkout: docker build -f docker/Dockerfile -t dolfinx_el .
# docs/parallel.md shows how to run scripts and notebooks in it.
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/dolfinx_el
COPY pyproject.toml README.md ./
COPY dolfinx_el dolfinx_el
# The version ranges are in pyproject.toml.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[lab,notebooks]"

COPY demos demos
COPY scripts/notebooks.py scripts/
COPY docker/serve-notebooks /usr/local/bin/
RUN useradd --create-home --uid 10001 fenics \
    && python3 scripts/notebooks.py --no-run --output /home/fenics/notebooks \
    && chown -R fenics:fenics /home/fenics

USER 10001
WORKDIR /home/fenics/notebooks
ENV HOME=/home/fenics OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
EXPOSE 8888
CMD ["bash", "/usr/local/bin/serve-notebooks"]
