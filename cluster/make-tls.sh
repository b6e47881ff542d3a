#!/usr/bin/env bash
# Write a self-signed certificate and its key, for a scheduler, its workers and its clients alike.
set -euo pipefail

if [[ $# -ne 1 || $1 == -* ]]; then
    echo "usage: $0 FOLDER" >&2
    exit 2
fi
if [[ -e $1/key.pem || -e $1/cert.pem ]]; then
    echo "$1 already holds a certificate or a key. Use it, or name another folder." >&2
    exit 2
fi

umask 077
mkdir -p "$1"
folder=$(CDPATH='' cd "$1" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# The certificate begins in the past, so that a node whose clock is behind accepts it. Before OpenSSL 3.4, only
# `openssl ca` can write such a one, and it needs these files.
touch index
openssl rand -hex 16 > serial
cat > settings << 'END'
[ca]
default_ca = own
[own]
database = index
serial = serial
new_certs_dir = .
default_md = sha256
policy = names
x509_extensions = extensions
[names]
commonName = supplied
[extensions]
basicConstraints = critical, CA:true
subjectKeyIdentifier = hash
END
openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=mcs-sweep \
    -keyout "$folder/key.pem" -out request
openssl ca -config settings -batch -notext -selfsign -startdate 200101000000Z -days 3650 \
    -keyfile "$folder/key.pem" -in request -out "$folder/cert.pem"
echo "Wrote $1/cert.pem and $1/key.pem. Whoever can read the key can run code on the cluster." >&2
