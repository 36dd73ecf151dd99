#!/bin/sh
# Starts workers that share this host's cores and memory between them, with one thread a core.
# To take a part of the host, add for example: --nworkers 2 --nthreads 4 --memory-limit 8GiB
set -eu
key=${1:?usage: worker.sh KEY.pem tls://HOST:8786 [options of dask worker]}
shift
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False # it can hang or crash Python 3.11
exec dask worker --protocol tls --tls-ca-file "$key" --tls-cert "$key" \
    --nworkers auto --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
