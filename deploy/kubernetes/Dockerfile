# One image for the scheduler, the workers and the client. From the root of the repository:
#
#     docker build -f deploy/kubernetes/Dockerfile -t REGISTRY/qmdask:TAG .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /opt/qmdask/
COPY src /opt/qmdask/src
RUN pip install --no-cache-dir "/opt/qmdask[hdf5,netcdf,vtk,s3]" bokeh \
    && useradd --create-home --uid 1000 qmdask

# BLAS would start a thread for every core of the node, whatever the pod's limit.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# On a base image with Python 3.11, Dask's profiler can hang or crash a worker.
ENV DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False
USER 1000
WORKDIR /home/qmdask
CMD ["qmdask", "--help"]
