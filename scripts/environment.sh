# Sourced by the other scripts: make .venv, and install into it whenever the requirements have changed.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="$root/.venv"

install() {
    local extras="$1" wanted
    wanted="$(cat "$root/setup.cfg" "$root/scripts/constraints.txt" | cksum) $root"
    if [ "$(cat "$venv/installed-$extras" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into $venv ..." >&2
        [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
        "$venv/bin/pip" install --quiet torch==2.13.0
        "$venv/bin/pip" install --quiet --constraint "$root/scripts/constraints.txt" --editable "$root[$extras]"
        echo "$wanted" >"$venv/installed-$extras"
    fi
    export PATH="$venv/bin:$PATH"
}
