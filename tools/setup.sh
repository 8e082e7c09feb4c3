#!/bin/sh
# SPDX-License-Identifier: MIT
# Install this checkout, editable, with one extra; and write its Python's path to build/python.
set -eu
extra=$1
cd "$(dirname "$0")/.."
mkdir -p build

is_recent() { "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() {
  "$1" -c 'import sys; from mpi4py import MPI; import dolfinx
sys.exit(sys.version_info < (3, 12) or not dolfinx.__version__.startswith("0.11."))' 2>/dev/null
}

python=
for candidate in python python3; do
  if has_dolfinx "$candidate"; then
    python=$("$candidate" -c 'import sys; print(sys.executable)')
    break
  fi
done

if [ -z "$python" ]; then
  python=$PWD/.venv/bin/python
  extra=$extra,wheels
  if ! "$python" -m pip --version >/dev/null 2>&1; then
    # A name on PATH may be a pyenv shim that fails, so each candidate is run.
    for candidate in python3 python3.12 python3.13 python3.14 python \
      "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
      if is_recent "$candidate"; then
        "$candidate" -m venv --clear .venv
        rm -f build/installed-*
        break
      fi
    done
    if [ ! -x "$python" ]; then
      echo "Python 3.12 or later, with its venv module, is needed. Install it and try again." >&2
      exit 1
    fi
  fi
fi
echo "$python" >build/python

# Users build without -Werror, so that a newer compiler's warnings cannot stop them.
case $extra in dev*) strict=ON ;; *) strict=OFF ;; esac
# Install again whenever the interpreter, the dependencies or the C++ sources have changed.
wanted=$({ echo "$python" && cat pyproject.toml cpp/CMakeLists.txt cpp/*/*; } | cksum)
if [ "$(cat "build/installed-$1" 2>/dev/null)" != "$wanted" ] ||
  ! "$python" -I -c 'import dolfinx_multiphase' 2>/dev/null; then
  echo "Installing into $python"
  "$python" -m pip install --quiet --editable ".[$extra]" \
    --config-settings=cmake.define.DM_WARNINGS_AS_ERRORS=$strict
  echo "$wanted" >"build/installed-$1"
fi
