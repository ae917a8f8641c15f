# Sourced by the other scripts: `prepare EXTRAS` makes or reuses .venv, and puts it first on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

prepare() {
    local python venv="$root/.venv"
    if [ ! -x "$venv/bin/pip" ]; then
        for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 ""; do
            [ -n "$python" ] || { echo "Python 3.11 or later is needed. Set PYTHON to one." >&2; exit 1; }
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        "$python" -m venv "$venv"
    fi
    # The stamp is a copy of what was asked for, so a change to it installs again.
    local stamp="$venv/installed${1:+-$1}.txt" asked=("$root/pyproject.toml" "$root/constraints.txt")
    local install=("$venv/bin/python" -m pip install --quiet --constraint constraints.txt)
    if ! cat "${asked[@]}" | cmp -s - "$stamp"; then
        echo "Installing gespi-torch${1:+[$1]} into .venv. The first time takes a few minutes." >&2
        # An isolated build would take the newest build tools, whatever the constraints say.
        (cd "$root" && "${install[@]}" hatchling editables >&2)
        (cd "$root" && "${install[@]}" --no-build-isolation --editable ".${1:+[$1]}" >&2)
        cat "${asked[@]}" > "$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
