#!/usr/bin/env bash
# Build pymaster (NaMaster) on Debian or Ubuntu against the system's chealpix, which its own
# build would download. Usage: scripts/install_namaster.sh [PYTHON]
set -euo pipefail

python=${1:-python3}
packages=(build-essential libchealpix-dev libgsl-dev libfftw3-dev libcfitsio-dev
          autoconf automake libtool)

if "$python" -c "import pymaster" 2>/dev/null; then
    echo "pymaster is already installed."
    exit 0
fi

if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    as_root=()
    [ "$(id -u)" -eq 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -q
    "${as_root[@]}" apt-get install -y -q "${packages[@]}"
fi

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
"$python" -m pip download --quiet --no-deps --no-binary pymaster --dest "$build" "pymaster>=3,<4"
mkdir -p "$build/source/_deps/include" "$build/source/_deps/lib"
tar -xzf "$build"/pymaster-*.tar.gz -C "$build/source" --strip-components=1

cp /usr/include/chealpix.h "$build/source/_deps/include/"
# Debian's static library is not position-independent, so the shared one takes its name.
ln -s "$(dpkg -L libchealpix-dev | grep '/libchealpix\.so$')" "$build/source/_deps/lib/libchealpix.a"
"$python" -m pip install --quiet "$build/source"
"$python" -c "import pymaster; print('pymaster', pymaster.__version__, 'installed.')"
