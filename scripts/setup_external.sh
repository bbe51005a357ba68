#!/usr/bin/env bash
# The programs that tests/external checks against, in environments of their own:
# .venv-toast (TOAST), .venv-so (sotodlib) and .venv-cmb (NaMaster, CAMB, Cobaya, sacc and pixell).
# Needs Debian, and sudo unless run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ -z "${TOAST_PYTHON:-}" ] && ! .venv-toast/bin/python -c 'import toast' 2>/dev/null; then
    /usr/bin/python3 -m venv .venv-toast
    .venv-toast/bin/pip install --quiet toast==3.0.6
fi

if [ -z "${SO_PYTHON:-}" ] && ! .venv-so/bin/python -c 'import sotodlib, so3g' 2>/dev/null; then
    /usr/bin/python3 -m venv .venv-so
    .venv-so/bin/pip install --quiet --prefer-binary sotodlib==0.6.24 so3g flacarray
fi

if [ -z "${CMB_PYTHON:-}" ] && ! .venv-cmb/bin/python -c 'import pymaster, camb, cobaya, pixell, sacc' 2>/dev/null; then
    packages="autoconf automake libtool pkg-config libfftw3-dev libgsl-dev libcfitsio-dev libchealpix-dev"
    sudo=; [ "$(id -u)" = 0 ] || sudo=sudo
    echo "installing Debian packages: $packages"
    $sudo apt-get update -qq
    $sudo apt-get install -y -qq --no-install-recommends $packages >/dev/null
    /usr/bin/python3 -m venv .venv-cmb
    .venv-cmb/bin/pip install --quiet camb cobaya pixell healpy sacc
    # NaMaster downloads chealpix unless it finds one in _deps, so put a linker script there that names Debian's.
    source=$(mktemp -d)
    trap 'rm -rf "$source"' EXIT
    .venv-cmb/bin/pip download --quiet --no-deps --no-binary pymaster --dest "$source" pymaster==3.0.1
    tar -xf "$source"/*.tar.gz -C "$source" --strip-components 1
    mkdir -p "$source"/_deps/{lib,include}
    echo "INPUT($(pkg-config --variable=libdir chealpix)/libchealpix.so)" > "$source/_deps/lib/libchealpix.a"
    cp /usr/include/chealpix.h "$source/_deps/include"
    .venv-cmb/bin/pip install --quiet "$source"
fi
