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
USER 1000
WORKDIR /home/qmdask
CMD ["qmdask", "--help"]
