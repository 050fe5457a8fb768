# What the scripts in this folder share. They start in the repository's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export OPENBLAS_NUM_THREADS=1

# need COMMAND PACKAGE...: installs Debian's packages if the command is missing.
need() {
  command -v "$1" >/dev/null && return
  apt-get update -q
  DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "${@:2}"
}

uv() {
  make -s .venv/.development
  UV_SYSTEM_CERTS=1 UV_PYTHON_DOWNLOADS=never .venv/bin/uv "$@"
}

# The Pythons at hand that Outlast supports, oldest first: those on PATH, and pyenv's.
pythons() {
  local python found
  found=$(compgen -c python3 | grep -E '^python3(\.[0-9]+)?$' | sort -u)
  if command -v pyenv >/dev/null; then
    found+=$'\n'$(compgen -G "$(pyenv root)/versions/*/bin/python3" || true)
  fi
  for python in $found; do
    "$python" -c 'import sys, sysconfig
plain = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
if plain and sys.version_info >= (3, 11) and sys.version_info.releaselevel == "final":
    print(sys.version.split()[0], sys.executable)' 2>/dev/null || true
  done | sort -uV | cut -d' ' -f2-
}
