# Installs and starts the servers that tests and benchmarks need. Source it from bash, then:
#
#   need PACKAGE:PROGRAM...   install each Debian package whose program is not on PATH
#   need_python_tools         put those of tests/requirements.txt on PATH, from a virtual environment under target/
#   need_node_tools           build the TypeScript library, and put its tools and pyright on PATH
#   need_web_tools            install Express, a checker of accessibility and an identity provider, in $BATON_TEST_WEB_TOOLS
#   start_postgres [ARG...]   start PostgreSQL on a free loopback port, and set $postgres_url
#   start_redis [ARG...]      the same for Redis, with no persistence, and set $redis_url
#   stop_services             stop them and remove $services_dir; call it from an EXIT trap

services_cache=${CARGO_TARGET_DIR:-$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/target}/packages
services_dir=$(mktemp -d "${TMPDIR:-/tmp}/baton.XXXXXX")
chmod 755 "$services_dir"
redis_pids=()

# Debian keeps PostgreSQL's server programs off PATH.
extend_paths() {
    local root=$services_cache/root directory
    for directory in /usr/sbin "$root"/usr/{bin,sbin} $(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V) "$root"/usr/lib/postgresql/*/bin; do
        if [[ -d $directory && :$PATH: != *:$directory:* ]]; then PATH=$directory:$PATH; fi
    done
    for directory in "$root"/lib/*-linux-gnu* "$root"/usr/lib/*-linux-gnu*; do
        if [[ -d $directory ]]; then export LD_LIBRARY_PATH=$directory${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}; fi
    done
}

install_packages() {
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" >/dev/null
}

# With no root: apt works out what this machine lacks and downloads it, and it is unpacked under target/.
unpack_packages() {
    local state=$services_cache/apt archive
    local apt=(apt-get -qq -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state" -o Debug::NoLocking=1)
    mkdir -p "$state"/{lists,archives}/partial "$services_cache/root"
    "${apt[@]}" update
    "${apt[@]}" install --download-only --reinstall --no-install-recommends "$@"
    for archive in "$state"/archives/*.deb; do dpkg -x "$archive" "$services_cache/root"; done
    rm -r "$state"
}

need() {
    local entry missing=() sudo=()
    extend_paths
    for entry; do command -v "${entry#*:}" >/dev/null || missing+=("${entry%%:*}"); done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "there is no apt-get here; install these and run again: ${missing[*]}" >&2
        return 1
    fi
    echo "installing ${missing[*]}" >&2
    if ((EUID == 0)); then
        install_packages "${missing[@]}"
    elif sudo -n true 2>/dev/null; then
        sudo=(sudo -n)
        install_packages "${missing[@]}"
    else
        unpack_packages "${missing[@]}"
    fi
    extend_paths
}

# Debian's Python comes without the part that puts pip into a new environment, so there pip itself does that.
make_venv() {
    need python3:python3
    if python3 -c 'import ensurepip' 2>/dev/null; then
        python3 -m venv --clear "$1"
    else
        need python3-pip:pip3
        python3 -m venv --clear --without-pip "$1"
        python3 "$(dirname "$(command -v pip3)")"/../lib/python3/dist-packages/pip --python "$1/bin/python" install --quiet pip
    fi
}

need_python_tools() {
    # tests/versions brings an environment of its own.
    if [[ ${BATON_TEST_TOOLS:-} ]]; then PATH=$BATON_TEST_TOOLS/bin:$PATH && return; fi
    local venv=$services_cache/python wanted
    wanted=$(dirname "${BASH_SOURCE[0]}")/requirements.txt
    if ! cmp -s "$wanted" "$venv/requirements.txt" || ! "$venv/bin/pip" --version &>/dev/null; then
        echo "installing the Python tools" >&2
        make_venv "$venv"
        "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$wanted"
        cp "$wanted" "$venv"
    fi
    PATH=$venv/bin:$PATH
}

need_node_tools() {
    local library pyright=1.1.414 install=(--no-audit --no-fund --loglevel=error)
    library=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../sdk/typescript")
    need nodejs:node npm:npm
    if ! node -e 'process.exit(parseInt(process.versions.node) < 20 ? 1 : 0)'; then
        echo "the TypeScript library needs Node.js 20 or later, and this is $(node --version)" >&2
        return 1
    fi
    if ! cmp -s "$library/package-lock.json" "$library/node_modules/installed.json"; then
        (cd "$library" && npm ci "${install[@]}" >&2 && cp package-lock.json node_modules/installed.json)
    fi
    if [[ ! -x $services_cache/pyright-$pyright/node_modules/.bin/pyright ]]; then
        npm install "${install[@]}" --no-package-lock --prefix "$services_cache/pyright-$pyright" "pyright@$pyright" >&2
    fi
    PATH=$library/node_modules/.bin:$services_cache/pyright-$pyright/node_modules/.bin:$PATH
    npm run --silent --prefix "$library" build
}

need_web_tools() {
    local packages=(axe-core@4.14.1 oidc-provider@8.8.1 express@5.3.0) directory=$services_cache/web
    if [[ $(cat "$directory/installed" 2>/dev/null) != "${packages[*]}" ]]; then
        npm install --no-audit --no-fund --loglevel=error --no-package-lock --prefix "$directory" "${packages[@]}" >&2
        echo "${packages[*]}" >"$directory/installed"
    fi
    BATON_TEST_WEB_TOOLS=$(realpath "$directory/node_modules")
    export BATON_TEST_WEB_TOOLS
}

# PostgreSQL refuses to run as root.
unprivileged() (
    cd "$services_dir"
    if ((EUID == 0)); then setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; else "$@"; fi
)

# Below the kernel's range for outgoing connections, and above the test harness's. If it is taken, callers try another.
some_port() { echo $((30000 + RANDOM % 2700)); }

start_postgres() {
    local data=$services_dir/postgres port
    mkdir "$data"
    if ((EUID == 0)); then chown nobody "$data"; fi
    unprivileged initdb -D "$data" -U baton --auth=trust --encoding=UTF8 --locale=C --no-sync >/dev/null
    for _ in {1..10}; do
        port=$(some_port)
        if unprivileged pg_ctl start -D "$data" -l "$data/server.log" --wait --silent \
            -o "-h 127.0.0.1 -p $port -k '' -c max_connections=400 $*"; then
            postgres_url=postgres://baton@127.0.0.1:$port/postgres
            return
        fi
    done
    cat "$data/server.log" >&2
    return 1
}

start_redis() {
    local port log pid
    for _ in {1..10}; do
        port=$(some_port)
        log=$(mktemp "$services_dir/redis.XXXXXX")
        redis-server --bind 127.0.0.1 --port "$port" --dir "$services_dir" --save '' "$@" >"$log" 2>&1 &
        pid=$!
        while kill -0 "$pid" 2>/dev/null; do
            if grep -q 'Ready to accept connections' "$log"; then
                redis_pids+=("$pid")
                redis_url=redis://127.0.0.1:$port
                return
            fi
            sleep 0.05
        done
    done
    cat "$log" >&2
    return 1
}

stop_services() {
    if ((${#redis_pids[@]})); then
        kill "${redis_pids[@]}" 2>/dev/null || true
        wait "${redis_pids[@]}" || true
    fi
    if [[ -f $services_dir/postgres/postmaster.pid ]]; then
        unprivileged pg_ctl stop -D "$services_dir/postgres" --mode=immediate --silent || true
    fi
    rm -rf "$services_dir"
}
