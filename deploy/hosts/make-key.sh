#!/bin/sh
# Makes the TLS key of a cluster, valid for a year. Whoever holds the file can run code on it.
set -eu
file=${1:?usage: make-key.sh KEY.pem}
pem=$(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 \
    -subj /CN=qmdask -keyout -)
umask 077
set -C # never replace the key of a running cluster
printf '%s\n' "$pem" >"$file"
