#!/bin/sh
# Starts a scheduler at tls://HOST:8786 that admits only those who hold the key.
set -eu
usage="usage: scheduler.sh KEY.pem HOST [options of dask scheduler]"
key=${1:?$usage} host=${2:?$usage}
shift 2
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False # it can hang or crash Python 3.11
exec dask scheduler --protocol tls --tls-ca-file "$key" --tls-cert "$key" \
    --host "$host" --port 8786 --dashboard-address 127.0.0.1:8787 "$@"
