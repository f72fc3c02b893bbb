# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the top of the checkout.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
# Tests unwind, so a binary that aborts would have every crate built twice. The library here is always a release build.
export CARGO_PROFILE_DEV_PANIC=unwind

# shellcheck disable=SC2034 # for the scripts that source this
{
    compilers=(gcc g++ libc6-dev)
    recorded_programs=(pigz xz-utils zstd pbzip2 python3 memcached)
    test_packages=("${compilers[@]}" "${recorded_programs[@]}"
        lbzip2 ripgrep redis-server x264 git gdb graphviz libjemalloc2 dash mount util-linux libipt-dev linux-perf
        chromium python3-venv)
}

step() {
    printf '\n== %s (at %d s)\n' "$1" "$SECONDS" >&2
}

fail() {
    echo "$0: $1" >&2
    exit 1
}

# Installs those of the named Debian packages that are missing.
install_packages() {
    local missing=() as_root=() package
    command -v cargo >/dev/null || fail "cargo is missing; install Rust with rustup"
    if ! command -v dpkg-query >/dev/null; then
        echo "$0: this is not Debian, so nothing is installed; its packages would be: $*" >&2
        return
    fi
    for package in "$@"; do
        [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    step "Installing ${missing[*]}"
    ((EUID == 0)) || as_root=(sudo)
    if ! "${as_root[@]}" apt-get update --quiet=2 ||
        ! "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install --quiet=2 --yes --no-install-recommends "${missing[@]}"; then
        fail "cannot install what is missing; as root, run: apt-get install ${missing[*]}"
    fi
}

# Installs from PyPI what Debian does not package, in an environment under the target folder. Each is NAME==VERSION.
install_python_packages() {
    local environment=$target/python-tools missing=() package
    for package in "$@"; do
        compgen -G "$environment/lib/*/site-packages/${package/==/-}.dist-info" >/dev/null || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    [[ -x $environment/bin/pip ]] || /usr/bin/python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check --no-compile "${missing[@]}" ||
        fail "cannot install ${missing[*]}"
}

# Installs the tools that check and drive the viewer's page.
install_node_packages() {
    command -v npm >/dev/null || install_packages nodejs npm
    [[ node_modules/.package-lock.json -nt package-lock.json ]] ||
        npm ci --ignore-scripts --no-audit --no-fund --loglevel error || fail "cannot install what package.json lists"
}

# Naming the library spares the binary's build script from building it again.
build_release() {
    step "Release build"
    cargo build --release --locked --package inspector-preload
    export INSPECTOR_PREBUILT_LIBRARY=$target/release/libinspector.so
    cargo build --release --locked --package inspector-cli
    export INSPECTOR_TEST_BUILD=${INSPECTOR_TEST_BUILD:-$target/release}
}

run_suite() {
    cargo test --locked --package inspector-tests --test suite -- "$@"
}
